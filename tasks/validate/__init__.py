"""The examination of a study's records before any fitting.

A snapshot's records come in, and a `Validation` or one error goes out. Open `validation` first.
`suite` runs its checks in Great Expectations.
"""
