-- The ledger that a snapshot was written with, and its tables.
SELECT json AS ledger, (SELECT list(table_name) FROM duckdb_tables() WHERE database_name = 'snapshot') AS tables
FROM snapshot.ledger
