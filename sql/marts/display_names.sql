-- The name that most of each level's rows have, with those rows and all of the level's.
SELECT labels, min_by(name, (-rows, name)) AS name, max(rows) AS named, sum(rows)::BIGINT AS rows
FROM (
    SELECT [{{ level | commas }}] AS labels, {{ name }} AS name, count(*) AS rows
    FROM {{ records }} AS records
    GROUP BY 1, 2
)
WHERE name IS NOT NULL AND list_count(labels) = len(labels)
GROUP BY labels
