-- Rows whose level is clearly called a total. One that stands alone in its group and period is one.
SELECT _row, count(*) OVER (PARTITION BY label, fit) = 1 AS is_total
FROM (
    SELECT _row, {{ labelled }} AS label, hash(0 {% for column in by %}, {{ column }} {% endfor %}) AS fit
    FROM {{ records }}
)
WHERE label IN {{ words }}
