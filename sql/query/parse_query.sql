-- DuckDB's parse of a query, as JSON.
SELECT json_serialize_sql({{ query }}) AS answer
