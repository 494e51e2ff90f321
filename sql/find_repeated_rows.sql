-- How many rows are copies of another, if chance cannot explain them. The `role` columns are the
-- study's without its outcome, and the `other` columns are the rest that were read. One in $every
-- of the roles' combinations is looked at, with all of its rows.
WITH sampled AS MATERIALIZED (
    SELECT * FROM (
        SELECT
            level, period, outcome, size,
            hash(*COLUMNS('^role')) AS roles, hash(*COLUMNS('^other')) AS others
        FROM records
    )
    WHERE roles % $every::UBIGINT = 0 AND outcome IS NOT NULL
),
kinds AS MATERIALIZED (
    SELECT level, period, roles, outcome, others, size, count(*) AS copies FROM sampled GROUP BY ALL
),
-- The whole table, or all of a level or a period, is there a whole number of times.
multiplied AS (
    SELECT sum(copies - 1) AS rows
    FROM kinds
    GROUP BY GROUPING SETS ((), (level), (period))
    HAVING count(*) >= if(grouping(level, period) = 3, 12, 25)
        AND (bool_and(copies % 2 = 0) OR bool_and(copies % 3 = 0) OR min(copies) = max(copies))
        AND min(copies) > 1
),
-- Or rows that agree in all else have the same outcome far more often than any two rows do.
-- The evidence is a log likelihood ratio, less what the number of pairs to choose from explains.
by_roles AS (SELECT sum(copies) AS n FROM kinds GROUP BY roles),
by_level AS (SELECT sum(copies) AS n FROM kinds GROUP BY level, period),
by_outcome AS (SELECT sum(copies) AS n, sum(copies ** 2) AS own FROM kinds GROUP BY outcome),
pairs AS (
    SELECT
        sum(copies - 1) AS rows,
        sum(copies * (copies - 1)) / 2 AS same,
        sum(ln(1 + greatest(coalesce(size, 0), 0))) AS rarity,
        (SELECT sum(n * (n - 1)) / 2 FROM by_roles) AS alike,
        (SELECT sum(n * (n - 1)) / 2 FROM by_level) AS near,
        (SELECT greatest(sum(n ** 2 - own) / sum(n) ** 2, 1 / count(*)) FROM by_outcome) AS chance
    FROM kinds
    WHERE copies BETWEEN 2 AND 4  -- more are a heap, such as of zeros
),
improbable AS (
    SELECT rows FROM pairs
    WHERE NOT $clustered AND chance < 0.15 AND same / alike >= least(30 * chance, 0.5)
        AND rows * ln(greatest(same / alike / chance, 1)) + rarity - ln(greatest(near, 1)) >= 7
)
SELECT max(rows)::BIGINT * $every AS rows FROM (FROM multiplied UNION ALL FROM improbable);
