-- The number of rows, if they are a collapsed table whose weights count people. Such a table has each
-- outcome of each kind of person once, or equally often; or else its weight is named like a count.
WITH cells AS (
    SELECT hash({{ kinds | commas }}) AS kind, {{ outcome }} AS outcome, count(*) AS times
    FROM {{ records }}
    WHERE {{ outcome }} IS NOT NULL
    GROUP BY ALL
),
shape AS (
    SELECT
        sum(times)::BIGINT AS rows, count(DISTINCT outcome) AS outcomes,
        count(*) / count(DISTINCT kind) AS outcomes_of_a_kind,
        count(*) FILTER (times = (SELECT max(times) FROM cells)) > count(*) / 2 AS is_even
    FROM cells
)
SELECT rows FROM shape
WHERE rows >= 8 AND (
    {{ is_named }} AND outcomes <= 20
    OR outcomes <= 200 AND is_even AND outcomes_of_a_kind >= greatest(outcomes / 2, 4 / 3)
)
