-- The query's plan, or its first error with the place and the types. Nothing is run.
SELECT json_serialize_plan({{ query }}, optimize := false, skip_null := true, skip_empty := true) AS answer
