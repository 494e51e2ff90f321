-- A table's columns, or what is computed from them, under new names.
SELECT {% for name, value in columns.items() %} {{ value }} AS {{ name }}, {% endfor %}
FROM {{ table }}
