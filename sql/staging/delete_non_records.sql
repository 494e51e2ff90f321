-- Delete the rows with no values, or only rules of dashes; or those that repeat the column names.
DELETE FROM {{ table }}
WHERE true
{% for column in numbers %} AND {{ column }} IS NULL {% endfor %}
{% for column, name in texts.items() %}
    {% if are_names %} AND trim({{ column }}, ' ' || chr(12) || chr(65279)) = {{ name }}
    {% else %} AND regexp_full_match(coalesce({{ column }}, ''), '[\s\pZ]*|\s*[-=+]{2,}\s*')
    {% endif %}
{% endfor %}
