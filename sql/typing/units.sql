-- Each unit that a column's cells are written with, and for a unit of time its length in days.
SELECT
    unit_of(part) AS unit, days_in(part.unit) AS days, sum(rows)::BIGINT AS rows,
    count(DISTINCT part.amount) AS amounts
FROM (
    SELECT measure(text) AS part, count(*) AS rows FROM ({{ cells }})
    WHERE NOT list_contains({{ codes }}::VARCHAR[], tidy(text))
    GROUP BY text
)
WHERE unit_of(part) IS NOT NULL
GROUP BY 1, 2
ORDER BY 1, 2
