"""Checks on whether to believe a fit.

An estimator's `Effects` come in, and a `Result` with diagnostics and warnings goes out. Open
`diagnostics` first. The rules about the records themselves are in `screening`.
"""
