-- Short labels that recur in most places, as class 1 does in every school, with two F statistics:
-- whether a label's luck reaches from one place to another, and whether it has luck of its own in each.
WITH cells AS (
    SELECT
        {{ inner }}::VARCHAR AS label, {{ outer }}::VARCHAR AS home, count(*) AS rows,
        avg({{ outcome }} / {{ size or 1 }}) AS mean, var_samp({{ outcome }} / {{ size or 1 }}) AS variance
    FROM {{ records }}
    WHERE ({{ reason }}) IS NULL AND {{ outer }} IS NOT NULL
    GROUP BY ALL
),
centred AS (
    SELECT *, mean - avg(mean) OVER (PARTITION BY home) AS luck, count(*) OVER (PARTITION BY label) AS reach
    FROM cells
),
split AS (SELECT *, avg(luck) OVER (PARTITION BY label) AS shared FROM centred)
SELECT
    count(DISTINCT label) - 1 AS between_df,
    count(*) - between_df - count(DISTINCT home) AS within_df,
    sum(shared ** 2) / between_df / (sum((luck - shared) ** 2) / within_df) AS ratio,
    sum(rows - 1)::DOUBLE AS rows_df,
    sum((luck - shared) ** 2) / within_df / (sum((rows - 1) * variance) / rows_df * avg(1 / rows)) AS own_ratio
FROM split
HAVING bool_and(regexp_full_match(label, '([^\d]+[ _-]?)?(\d\d?\d?[ -]?[A-Za-z]?|[A-Za-z])'))
    AND between_df BETWEEN 1 AND 1000 AND within_df >= 1 AND isfinite(ratio)
    AND sum(rows) >= 2 * count(*) AND median(reach) >= greatest(count(DISTINCT home) / 2, 2)
