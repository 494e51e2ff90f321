-- The rows with no count, if the counts were left out for being small: then no small count remains.
-- `excess` is by how much the overall rate is too high, were each of them half of the least count.
WITH counts AS (
    SELECT {{ outcome }} AS events, {{ size }} AS size
    FROM {{ records }}
    WHERE {{ size }} > 0 AND coalesce(({{ reason }}), 'no outcome') = 'no outcome'
),
known AS (
    SELECT min(events) FILTER (events > 0) AS least, sum(events) AS total, sum(events) / sum(size) AS rate
    FROM counts
    WHERE events IS NOT NULL
),
expected AS (
    SELECT
        count(*) FILTER (events IS NULL) AS rows,
        -- How many rows would have 1 to least - 1 events, by Poisson's distribution.
        sum(list_sum([
            exp(k * ln(rate * size) - rate * size - lgamma(k + 1)) FOR k IN range(1, least::BIGINT)
        ])) AS small,
        sum(rate * size) / (any_value(total) + sum(least(least / 2, rate * size)) FILTER (events IS NULL)) - 1
            AS excess
    FROM counts JOIN known ON least BETWEEN 2 AND 12  -- publishers withhold under 3, 5, 10 or 11
)
SELECT rows, excess FROM expected WHERE rows > 0 AND ({{ is_marked }} OR small >= 5)
