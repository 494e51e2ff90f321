"""The one way from a fit to anything that is stored or shown outside the warehouse.

`withholding.disclosed` takes a group's result, and returns what may be published of it.
"""
