-- Covariates of whole numbers that name things, and what shows it: their name, their form, or that
-- they count up from 1 and the mean outcome differs between neighbouring values nearly as much as between any two.
WITH steps AS (
    SELECT
        place, value, rows, total, squares,
        total / rows - lag(total / rows) OVER in_order AS rise,
        1 / (1 / rows + 1 / lag(rows) OVER in_order) AS weight
    FROM {{ value_counts }}
    WHERE place IN {{ places }}
    WINDOW in_order AS (PARTITION BY place ORDER BY value)
),
columns AS (
    SELECT
        place, count(*) AS different, sum(rows) AS n,
        strlen(min(value)::VARCHAR) = strlen(max(value)::VARCHAR) AND min(value) >= 10000
            AND avg((value % 5 > 0)::INTEGER) > 0.5 AS are_serial,
        min(value) IN (0, 1) AND max(value) - min(value) + 1 = different AS are_consecutive,
        sum(squares - total ** 2 / rows) / (n - different) AS noise,
        sum(total ** 2 / rows) - sum(total) ** 2 / n - (different - 1) * noise AS spread,
        sum(weight * rise ** 2) FILTER (rise > 0) / sum(weight * rise ** 2) AS share_rising,
        -- The median step, so that a real threshold or a wild outcome is not taken for disorder.
        median(weight * rise ** 2) / 0.455 AS typical,  -- the median of a chi-square
        avg(weight) AS usual_weight,
        -- Wilson and Hilferty's (1931) normal deviate, with one degree of freedom for four steps.
        (cbrt(typical / noise) - 1 + 8 / (9 * different)) / sqrt(8 / (9 * different)) AS deviate
    FROM steps
    GROUP BY place
)
SELECT place, CASE
    WHEN list_contains({{ named }}::INTEGER[], place) THEN 'name'
    WHEN are_serial AND different >= 10 AND different < n / 3 THEN 'form'
    WHEN are_consecutive AND different BETWEEN 10 AND n / 5 AND noise > 0 AND share_rising BETWEEN 0.15 AND 0.85
        AND deviate > 4.3 AND (typical - noise) / (2 * usual_weight) > 0.2 * spread / n THEN 'outcome'
END AS sign
FROM columns
WHERE different >= 3 AND sign IS NOT NULL
ORDER BY place
