-- The few values of an outcome that is otherwise 0 or 1.
WITH tally AS (
    SELECT
        sum(rows) FILTER (value = 0) AS zeros, sum(rows) FILTER (value = 1) AS ones,
        sum(rows) FILTER (value NOT IN (0, 1))::BIGINT AS strays,
        min(value, 3) FILTER (value NOT IN (0, 1)) AS codes, bool_or(value = 2) AS has_twos
    FROM {{ value_counts }}
    WHERE place = {{ place }}
)
SELECT strays AS rows, codes
FROM tally
WHERE strays <= 0.02 * (zeros + ones) AND strays < least(zeros, ones)
    -- A count of rare events has about this many twos. A fifth as many is too few for one.
    AND NOT (has_twos AND strays > ones ** 2 / (2 * zeros) / 5)
