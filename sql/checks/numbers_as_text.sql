-- Covariates of many different numbers that are text, because of a few words or of how they are stored.
SELECT
    place, coalesce(sum(rows) FILTER (value IS NULL), 0)::BIGINT AS worded,
    min(label, 3) FILTER (value IS NULL) AS words
FROM (SELECT *, TRY_CAST(label AS DOUBLE) AS value FROM {{ labels }} WHERE place IN {{ places }})
GROUP BY place
HAVING count(value) > 20 AND count(*) - count(value) <= 3 AND NOT bool_or(regexp_matches(label, '^0\d'))
    AND (worded > 0 OR avg((value <> floor(value))::INTEGER) > 0.25)
ORDER BY place
