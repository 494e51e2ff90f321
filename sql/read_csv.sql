-- Every field is read as text, with nothing guessed. One column more than the header has shows a
-- row that is too long, and NULL shows one that is too short, since no field is ever read as NULL.
-- The columns in $numbers are cast at once. The reading stops at any cell of theirs that the rules
-- for text might take for something else: a code such as 038.9, a long id, a word or a sign.
SELECT
    COLUMNS(lambda name: list_contains($texts::VARCHAR[], name)),
    plain_number(COLUMNS(lambda name: list_contains($numbers::VARCHAR[], name)), $blanks::VARCHAR[]),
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
