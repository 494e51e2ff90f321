-- What else a column's labels could all be read as.
SELECT
    count(TRY_CAST(label AS DOUBLE)) = count(*) AS are_numbers,
    count(*) FILTER (regexp_full_match(label, '-?\d+') AND TRY_CAST(label AS BIGINT) IS NOT NULL) = count(*) AS are_integers,
    count(TRY_CAST(label AS TIMESTAMP)) = count(*) AS are_dates
FROM (SELECT DISTINCT {{ column }} AS label FROM {{ records }} WHERE {{ column }} IS NOT NULL)
