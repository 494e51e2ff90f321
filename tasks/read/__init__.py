"""From a study's sources to typed columns in DuckDB.

`formats` stages each file's cells, with the line of every row. `columns` decides what the cells
mean. `roles.typed_records` gives each column the type that its role in the study needs.
"""
