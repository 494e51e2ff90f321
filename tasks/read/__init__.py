"""The reading of a study's sources into typed columns in DuckDB.

A `Source` comes in, and typed records go out. Open `formats` first: it stages each file's cells,
with the line of every row. `columns` decides what the cells mean, and `roles` gives each column the
type that its role in the study needs.
"""
