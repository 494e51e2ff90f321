"""The one way from a fit to anything that is stored or shown outside the warehouse.

A group's result comes in, and what may be published of it goes out. Open `withholding` first.
"""
