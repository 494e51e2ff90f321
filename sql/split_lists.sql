-- Lists that were saved as text: a;b, or as Python, JSON, PostgreSQL or R write them.
-- A cell that says "none", or is missing, lists nothing.
WITH opened AS (
    SELECT CASE
        WHEN $bracketed THEN regexp_replace(tidy(text), '(?s)^(?:c?\(|\[|\{)(.*)[)\]}]$', '\1')
        ELSE tidy(text)
    END AS text
    FROM cells
),
cut AS (
    SELECT CASE
        WHEN regexp_full_match(lower(text), 'none|nil|no|-|character\(0\)|set\(\)') THEN []
        WHEN $bracketed THEN list_transform(
            regexp_extract_all(text, '"[^"]*"|''[^'']*''|[^,\s][^,]*'),
            lambda item: regexp_replace(item, '^["''](.*)["'']$', '\1')
        )
        ELSE string_split(text, $separator)
    END AS items
    FROM opened
)
SELECT list_filter(list_transform(items, lambda item: tidy(item)), lambda item: item <> '') AS value
FROM cut;
