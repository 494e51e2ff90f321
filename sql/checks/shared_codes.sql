-- Levels whose code stands under several parents or names within one period. A few rows under
-- another are a slip of the pen; a tenth of them, or a whole row of counts, are another level.
WITH pairs AS (
    SELECT
        concat_ws(' / ', {{ level | commas }}) AS level, {{ period }} AS period,
        {{ owner }}::VARCHAR AS owner, sum({{ size or 1 }}) AS mass
    FROM {{ records }}
    WHERE ({{ reason }}) IS NULL AND {{ owner }} IS NOT NULL
    GROUP BY 1, 2, 3
)
SELECT DISTINCT ON (level) level, min(owner, 3) AS owners
FROM (FROM pairs QUALIFY mass >= greatest(5, sum(mass) OVER (PARTITION BY level, period) / 10))
GROUP BY level, period
HAVING count(*) > 1
ORDER BY level, period
