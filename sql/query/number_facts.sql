-- Whether numbers are all whole, and whether all have passed through single precision.
SELECT
    coalesce(bool_and(value = floor(value) AND abs(value) < 2 ** 53), true) AS is_whole,
    coalesce(bool_and(TRY_CAST(value AS FLOAT) = value), false) AS is_single,
    max(value) AS greatest
FROM ({{ cells }})
