"""Blocks, threads and linear algebra. Nothing here is statistics.

Arrays come in, and their sums and products go out. Open `arrays` first, for the types and the small
functions that all of `estimation` uses.
"""
