"""The loading of a study's sources into a snapshot in the warehouse.

A `Study` comes in, and a `Snapshot` goes out. Open `loading` first: it reads, queries and cleans
the records inside DuckDB, and accounts for every row in a `ledger`. `ingestion` stores them, and
`snapshot` opens them again.
"""
