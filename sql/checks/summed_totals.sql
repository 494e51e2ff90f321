-- Rows that are the sum of all the others in their cell, if most cells have one.
-- A cell is the rows that agree in the columns of one `way`.
WITH cells AS MATERIALIZED (
    SELECT
        max_by(_row, size) AS _row, count(*) AS rows, max(size) AS largest, max(events) AS most,
        abs(2 * max(size) - sum(size)) <= {{ tolerance }} * max(size)
            AND 2 * max(events) = sum(events) AS adds_up
    FROM ({{ figures }})
    WHERE size > 0 AND events IS NOT NULL
    GROUP BY fit {% for j in way %}, cut_{{ j }} {% endfor %}
    HAVING count(*) > 2
)
SELECT _row, true AS is_total FROM cells
WHERE adds_up AND (
    -- Chance seldom does it with large numbers, or with many parts.
    SELECT avg((adds_up AND largest >= 10)::INTEGER) > 0.5 AND sum(
        ln(greatest(least(largest, 1 / {{ tolerance }}) * (1 + most), 1)) + least(rows - 3, 5)
    ) FILTER (adds_up) >= 13
    FROM cells
)
