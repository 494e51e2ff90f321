-- Whether labels are numbers, and whether two of them are the same number, as 007 and 7 are.
WITH labels AS (
    SELECT text, TRY_CAST(text AS DOUBLE) AS value
    FROM (SELECT DISTINCT text FROM cells WHERE text IS NOT NULL)
)
SELECT
    count(*) AS different,
    count(value) = count(*) AS numeric,
    coalesce(bool_and(regexp_full_match(text, '-?\d{1,18}')), true) AS whole,
    coalesce(bool_and(regexp_full_match(text, '0|-?[1-9]\d{0,17}')), true) AS plain,
    count(DISTINCT value) FILTER (strlen(text) < 16) < count(value) FILTER (strlen(text) < 16) AS twins
FROM labels;
