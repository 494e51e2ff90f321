"""Blocks, threads and linear algebra. Nothing here is statistics."""
