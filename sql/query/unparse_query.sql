-- A parse turned back into a query.
SELECT json_deserialize_sql({{ tree }}::JSON) AS answer
