-- The labels that are whole numbers, in the columns that hold little else.
SELECT place, TRY_CAST(label AS DOUBLE) AS value, rows
FROM {{ labels }}
WHERE place IN {{ places }}
QUALIFY count(value) OVER (PARTITION BY place) > count(*) OVER (PARTITION BY place) / 2
    AND isfinite(value)
