-- One object for each record, whether they are on lines of their own or in an array.
SELECT json FROM read_json_objects({{ path }}, format = 'auto', compression = 'uncompressed', hive_partitioning = false)
