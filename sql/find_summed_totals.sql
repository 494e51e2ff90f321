-- The way to cut the table in which most cells hold a row that is the sum of the others, if any.
WITH cells AS (
    SELECT
        way, count(*) AS rows, max(size) AS largest, max(events) AS most,
        abs(2 * max(size) - sum(size)) <= $tolerance * max(size)
            AND 2 * max(events) = sum(events) AS adds_up
    FROM records
    WHERE size > 0 AND events IS NOT NULL
    GROUP BY way, cell
    HAVING count(*) > 2
)
SELECT way, count(*) FILTER (adds_up) AS totals
FROM cells
GROUP BY way
-- Chance seldom does it with large numbers, or with many parts.
HAVING avg((adds_up AND largest >= 10)::INTEGER) > 0.5
    AND sum(ln(least(largest, 1 / $tolerance) * (1 + most)) + rows - 3) FILTER (adds_up) >= 13
ORDER BY totals DESC, way
LIMIT 1;
