-- Whether the outcome is 0 or 1 in every row that can be used, and how widely it is spread.
SELECT
    coalesce(bool_and(outcome IN (0, 1)), true) AS is_binary, count(*) AS rows, min(outcome) AS least,
    avg(outcome) AS mean, stddev_pop(outcome) AS spread
FROM (SELECT {{ outcome }} AS outcome FROM {{ records }} WHERE ({{ reason }}) IS NULL)
