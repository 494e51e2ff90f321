"""The meaning of a column's cells: labels, numbers or dates.

A staged column comes in, and a typed SQL expression goes out. Open `types` first.
"""
