-- The rows in each group, period and level, by the reason for which they are set aside, if any.
SELECT
    {% for column in keys %} key_{{ loop.index0 }}::VARCHAR AS key_{{ loop.index0 }}, {% endfor %}
    reason, count(*) AS rows,
    ({% if person %} count(DISTINCT person) + count_if(person IS NULL) {% else %} sum(people) {% endif %})::DOUBLE AS people,
    (sum(digest) % {{ 2 ** 64 }})::UBIGINT AS digest
FROM (
    SELECT
        {% for column in keys %} {{ column }} AS key_{{ loop.index0 }}, {% endfor %}
        ({{ reason }}) AS reason, {{ people or 1 }} AS people, {{ person }} AS person, {{ digest or 0 }} AS digest
    FROM {{ records }}
) AS rows
GROUP BY {% for column in keys %} rows.key_{{ loop.index0 }}, {% endfor %} reason
ORDER BY ALL
