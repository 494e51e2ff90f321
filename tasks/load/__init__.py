"""From a study's sources to a snapshot in the warehouse.

`loading.load_records` reads, queries and cleans the records inside DuckDB, and accounts for every
row in a `ledger`. `intake.take_snapshot` stores them, and `snapshot` opens them again.
"""
