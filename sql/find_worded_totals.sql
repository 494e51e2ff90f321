-- Rows that are `marked` by a word for a total, judged against the other rows of their `cell`.
-- Each `way` is one way to cut the table into cells. `size` and `events` are what would add up.
WITH cells AS (
    SELECT
        way, cell,
        count(*) FILTER (marked) AS marks,
        count(*) FILTER (NOT marked) AS parts,
        sum(size) FILTER (NOT marked) AS all_size,
        max(size) FILTER (NOT marked) AS largest,
        sum(events) FILTER (NOT marked) AS all_events,
        bool_or(events IS NULL) AS has_gaps,
        count(*) OVER (PARTITION BY way) AS all_cells
    FROM records
    GROUP BY way, cell
),
judged AS (
    SELECT
        way, row, parts, size, events, all_cells,
        coalesce(
            size > 0 AND abs(size - all_size) <= $tolerance * size
                AND (has_gaps OR events = all_events),
            false
        ) AS adds_up,
        marks = 1 AND parts > 1
            AND coalesce(NOT $has_sizes OR size >= largest, true) AS stands_over,
        $has_sizes AND parts > 2 AND abs(size - all_size) < 0.05 * size AS nearly_adds_up
    FROM records JOIN cells USING (way, cell)
    WHERE marked
),
ways AS (
    SELECT
        way,
        -- Small numbers add up by chance, so most must, and their product must pass 400.
        avg(adds_up::INTEGER) >= 0.5 AND coalesce(
            sum(ln(greatest(size * (1 + coalesce(events, 0)), 1))) FILTER (adds_up AND parts > 1),
            0
        ) >= 6 AS are_sums,
        -- Means, and counts that were rounded or withheld, show only in that each cell has one.
        avg(stands_over::INTEGER) >= 0.9 AND (
            bool_or(nearly_adds_up)
            OR count(*) >= greatest(3, 0.8 * any_value(all_cells))
        ) AS are_likely
    FROM judged
    GROUP BY way
)
SELECT
    row,
    bool_or(adds_up AND (parts > 1 OR are_sums)) AND (SELECT bool_or(are_sums) FROM ways) AS is_sum,
    bool_or(are_sums OR are_likely) AS is_likely
FROM judged JOIN ways USING (way)
GROUP BY row;
