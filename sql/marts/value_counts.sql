-- Each value of each column of numbers in the usable rows, with its rows and the sums of their outcomes.
{% for column in columns %}
SELECT {{ loop.index0 }} AS place, value::DOUBLE AS value, rows, total, squares
FROM (
    SELECT value, count(*) AS rows, sum(outcome) AS total, sum(outcome * outcome) AS squares
    FROM (SELECT {{ column }} AS value, {{ outcome }} AS outcome FROM {{ records }} WHERE ({{ reason }}) IS NULL)
    WHERE value IS NOT NULL
    GROUP BY value
)
{% if not loop.last %} UNION ALL {% endif %}
{% endfor %}
