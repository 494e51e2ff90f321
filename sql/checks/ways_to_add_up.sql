-- The sets of columns that a total may share with its parts, each as one bit for each column.
-- A total is larger than its parts, so the largest rows are tried, in one pass over any number of rows:
-- the others are summed by the columns in which they agree with it.
WITH largest AS MATERIALIZED (
    SELECT * FROM ({{ figures }}) WHERE marked = {{ are_marked }} AND size IS NOT NULL
    ORDER BY size DESC, _row
    LIMIT 3
),
agreements AS MATERIALIZED (
    SELECT
        total._row, any_value(total.size) AS whole, count(*) AS parts, sum(part.size) AS size,
        0::BIGINT
        {% for j in range(columns) %}
            + (part.cut_{{ j }} IS NOT DISTINCT FROM total.cut_{{ j }})::BIGINT * {{ 2 ** j }}
        {% endfor %} AS way
    FROM largest AS total JOIN ({{ figures }}) AS part USING (fit)
    WHERE NOT part.marked AND part._row <> total._row
    GROUP BY total._row, way
),
closest AS (
    SELECT _row, whole, way, row_number() OVER (PARTITION BY _row ORDER BY bit_count(way) DESC, way) AS rank
    FROM agreements
    QUALIFY rank <= 100
),
sums AS (
    SELECT tried.way, min(rank) AS rank, sum(parts) >= 2
        AND abs(sum(size) - tried.whole) <= {{ tolerance }} * tried.whole AS adds_up
    FROM (FROM closest UNION ALL SELECT _row, size, 0, 101 FROM largest) AS tried
    JOIN agreements ON tried._row = agreements._row AND agreements.way & tried.way = tried.way
    GROUP BY tried._row, tried.whole, tried.way, tried.rank
)
SELECT way FROM sums
WHERE adds_up OR {{ are_marked }} AND (rank <= 2 OR way = 0)
GROUP BY way
ORDER BY bool_or(adds_up) DESC, bit_count(way), way
LIMIT 6
