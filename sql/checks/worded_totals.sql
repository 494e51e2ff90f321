-- Rows that are marked by a word for a total, and that are the sum of the other rows of their cell
-- or are likely to stand for them. A cell is the rows that agree in the columns of one `way`.
WITH rows AS (
    SELECT _row, size, events, marked, hash(fit {% for j in way %}, cut_{{ j }} {% endfor %}) AS cell
    FROM ({{ figures }})
),
cells AS MATERIALIZED (
    SELECT
        cell, count(*) FILTER (marked) AS marks, count(*) FILTER (NOT marked) AS parts,
        sum(size) FILTER (NOT marked) AS all_size, max(size) FILTER (NOT marked) AS largest,
        sum(events) FILTER (NOT marked) AS all_events, bool_or(events IS NULL) AS has_gaps
    FROM rows
    GROUP BY cell
),
judged AS MATERIALIZED (
    SELECT
        _row, parts, size, events,
        coalesce(
            size > 0 AND abs(size - all_size) <= {{ tolerance }} * size AND (has_gaps OR events = all_events),
            false
        ) AS adds_up,
        marks = 1 AND parts > 1 AND coalesce(NOT {{ has_sizes }} OR size >= largest, true) AS stands_over,
        {{ has_sizes }} AND parts > 2 AND abs(size - all_size) < 0.05 * size AS nearly_adds_up
    FROM rows JOIN cells USING (cell)
    WHERE marked
),
verdict AS (
    SELECT
        -- Small numbers add up by chance, so most must, and their product must pass 400.
        avg(adds_up::INTEGER) >= 0.5 AND coalesce(
            sum(ln(greatest(size * (1 + coalesce(events, 0)), 1))) FILTER (adds_up AND parts > 1), 0
        ) >= 6 AS are_sums,
        -- Means, and counts that were rounded or withheld, show only in that each cell has one.
        avg(stands_over::INTEGER) >= 0.9 AND (
            bool_or(nearly_adds_up) OR count(*) >= greatest(3, 0.8 * (SELECT count(*) FROM cells))
        ) AS are_likely
    FROM judged
)
SELECT _row, are_sums AND (adds_up OR stands_over) AS is_total
FROM judged, verdict
WHERE are_sums OR are_likely
