-- The first short row with a field that fits a later column and not its own. It has lost a field,
-- where the others only leave out their empty last ones.
WITH cells AS (
    SELECT line, fields, place, looks_numeric(text) AS is_number,
        if(is_number, coalesce(number(text, '.'), number(text, ',')), NULL) AS value
    FROM (
        {% for place, column in columns.items() %}
        SELECT {{ line }} AS line, _fields AS fields, {{ place }} AS place, tidy({{ column }}::VARCHAR) AS text
        FROM {{ table }}
        {% if not loop.last %} UNION ALL {% endif %}
        {% endfor %}
    )
    WHERE NOT list_contains({{ codes }}::VARCHAR[], text)
        AND NOT regexp_full_match(lower(text), '\W*|n/?a|nan|null|none|missing|#n/a|[<>]=? ?\d+')
),
shapes AS (
    SELECT
        place, bool_or(NOT is_number) AS has_words, bool_and(value = floor(value)) AS is_whole,
        greatest(max(value) - min(value), abs(max(value)) / 10) AS slack,
        min(value) - slack AS low, max(value) + slack AS high
    FROM cells
    WHERE fields >= {{ named }}
    GROUP BY place
),
tried AS (
    SELECT line, fields, cells.place, other, CASE
        WHEN shapes.place IS NULL THEN other = cells.place OR NOT is_number
        WHEN NOT is_number THEN has_words
        -- It takes some whole rows to show the range of a column's numbers.
        ELSE low IS NOT NULL AND ({{ not is_range_known }}
            OR value BETWEEN low AND high AND (value = floor(value) OR NOT is_whole))
    END AS fits
    FROM cells
    JOIN unnest({{ columns.keys() }}) AS places(other)
        ON other BETWEEN cells.place AND cells.place + {{ named }} - fields
    LEFT JOIN shapes ON shapes.place = other
    WHERE fields < {{ named }}
)
SELECT line, fields FROM tried
GROUP BY line, fields, place
HAVING bool_or(fits) AND NOT bool_or(fits AND other = place)
ORDER BY line
LIMIT 1
