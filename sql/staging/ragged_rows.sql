-- Rows that are not as wide as the header, by what they are. Some programs end every record with a
-- separator, which gives the `usual` width. `named` counts up to the last column that has a name.
SELECT kind, count(*) AS rows, min(line) AS first, max(line) AS last, min_by(fields, line) AS fields,
    max_by(fields, line) AS last_fields, list(line ORDER BY line) FILTER (kind = 'shifted') AS lines
FROM (
    SELECT {{ line }} AS line, _fields AS fields, CASE
        WHEN _fields = {{ usual }} AND NOT _has_spare THEN NULL
        WHEN _fields > {{ width }} OR _fields = 1 THEN 'ragged'
        WHEN _fields < {{ named }} THEN 'short'
        -- It lacks one of the empty fields at the end, or a value whose place they have taken.
        WHEN {{ last_named }} IS NULL OR trim({{ last_named }}::VARCHAR) = '' THEN 'shifted'
    END AS kind
    FROM {{ table }}
    WHERE _fields <> {{ width }}
)
WHERE kind IS NOT NULL
GROUP BY kind
