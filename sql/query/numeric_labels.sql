-- Whether labels are numbers, and whether two of them are the same number, as 007 and 7 are.
SELECT
    count(*) AS different,
    count(number) = count(*) AS numeric,
    coalesce(bool_and(regexp_full_match(value, '-?\d{1,18}')), true) AS whole,
    coalesce(bool_and(regexp_full_match(value, '0|-?[1-9]\d{0,17}')), true) AS plain,
    count(DISTINCT number) FILTER (strlen(value) < 16) < count(number) FILTER (strlen(value) < 16) AS twins
FROM (
    SELECT value, TRY_CAST(value AS DOUBLE) AS number
    FROM (SELECT DISTINCT value FROM ({{ cells }}) WHERE value IS NOT NULL)
)
