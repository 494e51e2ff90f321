-- Every field as text, with nothing guessed. One column more than the header has shows a row that
-- is too long, and NULL shows one that is too short, since no field is ever read as NULL.
SELECT
    COLUMNS(lambda name: list_contains($wanted::VARCHAR[], name)),
    spare IS NOT NULL OR last IS NULL AS ragged,
    CASE
        WHEN first > '!' AND first < '~' THEN false
        ELSE regexp_full_match(concat(*COLUMNS(*)), '[\s\pZ]*')
    END AS empty
FROM read_csv(
    $path, columns = $columns, delim = $delimiter, skip = $skip, compression = $compression,
    header = false, auto_detect = false, hive_partitioning = false, quote = '"', escape = '"',
    comment = '', nullstr = chr(1) || chr(2), null_padding = true, strict_mode = true,
    max_line_size = 2000000, buffer_size = 8000000
);
