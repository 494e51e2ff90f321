-- The label that spells a number, a truth value or a date. The plainest spelling comes first.
SELECT label FROM (SELECT DISTINCT {{ column }} AS label FROM {{ records }})
WHERE lower(label) = lower({{ text }})
    OR TRY_CAST(label AS DOUBLE) = TRY_CAST({{ text }} AS DOUBLE) AND strlen(label) < 16
    OR TRY_CAST(label AS TIMESTAMP) = TRY_CAST({{ text }} AS TIMESTAMP)
ORDER BY label <> {{ text }}, label
LIMIT 1
