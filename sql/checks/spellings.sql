-- Labels that spell the same name as a commoner label, or a word for "not known".
-- `kept` is what stands in for each: the commonest spelling, or NULL.
WITH shared AS (
    SELECT place, name, min_by(label, (-rows, label = upper(label), strlen(label), label)) AS kept
    FROM {{ labels }} SEMI JOIN (
        SELECT place, name FROM {{ labels }} GROUP BY ALL HAVING count(*) > 1
    ) USING (place, name)
    GROUP BY place, name
)
SELECT
    place, label, rows, coalesce(kept, label) AS kept,
    regexp_full_match(name, {{ unknown }})
        AND NOT (label = '-' AND place IN (SELECT place FROM {{ labels }} WHERE label = '+')) AS is_unknown
FROM {{ labels }} LEFT JOIN shared USING (place, name)
WHERE label <> kept OR is_unknown OR label = 'NA'
ORDER BY place, label
