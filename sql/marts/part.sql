-- The rows that one part is fitted on: those of its group and period that can be used.
SELECT {{ columns | commas }}
FROM {{ records }}
WHERE ({{ reason }}) IS NULL
    {% for column, label in only.items() %} AND {{ column }} = {{ label }} {% endfor %}
    {% if is_withheld %} AND NOT ({{ is_withheld }}) {% endif %}
