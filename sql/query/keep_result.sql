-- The columns of the query's result that the study needs.
SELECT {% for name, value in columns.items() %} {{ value }} AS {{ name }}, {% endfor %}
FROM ({{ query }}
)
