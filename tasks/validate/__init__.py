"""Examine a study's records before any fitting.

`validation` does so, and `suite` runs its checks.
"""
