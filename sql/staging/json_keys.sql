-- Every key, in order of first appearance.
SELECT key FROM (
    SELECT unnest(keys) AS key, generate_subscripts(keys, 1) AS place, first
    FROM (SELECT json_keys(json) AS keys, min(rowid) AS first FROM {{ objects }} GROUP BY keys)
)
GROUP BY key
ORDER BY min([first, place])
