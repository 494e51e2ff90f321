-- A file's rows with the line on which each starts, where some lines are empty or some rows take
-- several. DuckDB passes over empty lines, so the rows are matched with the lines that are not.
-- `_unread` is the number of those that no row accounts for.
WITH filled AS (
    SELECT line, row_number() OVER (ORDER BY line) AS place
    FROM (
        SELECT row_number() OVER () AS line, text FROM read_csv(
            {{ path }}, columns = {'text': 'VARCHAR'}, delim = {{ '\x01\x02' }}, header = false,
            auto_detect = false, hive_partitioning = false, compression = 'none', quote = '',
            escape = '', comment = '', max_line_size = {{ longest }}, buffer_size = {{ 2 * longest }}
        )
    )
    WHERE text IS NOT NULL AND line > {{ header_end }}
),
spans AS (
    SELECT *, rowid AS turn, 1 + coalesce(len(regexp_extract_all(_text, '(\r?\n)+')), 0) AS span FROM {{ table }}
)
SELECT rows.* EXCLUDE (turn, span, place), line AS _line,
    (SELECT count(*) FROM filled) - (SELECT sum(span) FROM spans) AS _unread
FROM (SELECT *, sum(span) OVER (ORDER BY turn) - span + 1 AS place FROM spans) AS rows
JOIN filled USING (place)
ORDER BY line
