-- How many rows are copies of another, if chance cannot explain them.
-- The `roles` are the study's columns without its outcome, and the `others` are the rest that were read.
WITH kinds AS MATERIALIZED (
    SELECT
        hash(0 {% for column in level %}, {{ column }} {% endfor %}) AS level,
        hash(0 {% for column in fit %}, {{ column }} {% endfor %}) AS fit,
        hash({{ roles | commas }}) AS roles,
        hash(0 {% for column in covariates %}, {{ column }} {% endfor %}) AS covariates,
        hash(0 {% for column in others %}, {{ column }} {% endfor %}) AS others,
        {{ outcome }} AS outcome, {{ size }}::DOUBLE AS size, count(*) AS copies
    FROM {{ records }} AS records
    WHERE records.{{ outcome }} IS NOT NULL
    GROUP BY 1, 2, 3, 4, 5, 6, 7
),
-- The whole table, or all of a level, a group or a period, is there a whole number of times.
multiplied AS (
    SELECT sum(copies - 1) AS rows, grouping(level, fit) AS way
    FROM kinds
    GROUP BY GROUPING SETS ((), (level), (fit), (level, fit))
    HAVING count(*) >= if(grouping(level, fit) = 3, 12, 25) AND min(copies) > 1
        AND (bool_and(copies % 2 = 0) OR bool_and(copies % 3 = 0) OR min(copies) = max(copies))
),
-- Or rows that agree in all else have the same outcome far more often than any two of a level do.
-- The evidence is a log likelihood ratio, less what the number of pairs to choose from explains.
by_roles AS (SELECT sum(copies) AS n FROM kinds GROUP BY roles),
by_level AS (SELECT sum(copies) AS n FROM kinds GROUP BY level, fit),
by_outcome AS (SELECT sum(copies) AS n, sum(copies ** 2) AS own FROM kinds GROUP BY outcome),
-- The covariates may all but decide the outcome, which then agrees in other rows that share them.
by_covariates AS (
    SELECT sum(n * (n - 1)) / nullif(sum(n * (kinds - 1)), 0) AS agreement
    FROM (SELECT count(*) AS n, sum(n) OVER (PARTITION BY covariates) AS kinds FROM kinds GROUP BY covariates, outcome)
),
pairs AS (
    SELECT
        sum(copies - 1) AS rows,
        sum(copies * (copies - 1)) / 2 AS same,
        sum(ln(1 + greatest(coalesce(size, 0), 0))) AS rarity,
        (SELECT sum(n * (n - 1)) / 2 FROM by_roles) AS alike,
        (SELECT sum(n * (n - 1)) / 2 FROM by_level) AS near,
        (SELECT greatest(sum(n ** 2 - own) / sum(n) ** 2, least(1 / count(*), 50 / count(*) ** 2)) FROM by_outcome) AS chance
    FROM kinds
    WHERE copies BETWEEN 2 AND 4  -- more are a heap, such as of zeros
),
improbable AS (
    SELECT rows FROM pairs
    WHERE NOT {{ is_clustered }} AND chance < 0.15 AND coalesce((FROM by_covariates), 0) < 0.5
        AND (rows >= 5 OR rarity > 0) AND same / alike >= least(30 * chance, 0.5)
        AND rows * ln(greatest(same / alike / chance, 1)) + rarity - ln(greatest(near, 1)) >= 7
)
SELECT max(rows)::BIGINT AS rows
FROM (SELECT sum(rows) AS rows FROM multiplied GROUP BY way UNION ALL FROM improbable)
HAVING count(*) > 0
