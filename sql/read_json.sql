-- One object for each record, whether they are on lines of their own or in an array.
CREATE TABLE objects AS
SELECT json FROM read_json_objects(
    $path, format = 'auto', compression = $compression, hive_partitioning = false
);
