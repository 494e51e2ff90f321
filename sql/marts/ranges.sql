-- For each column of numbers: how many it has, its least and greatest, and whether all are whole.
SELECT
    count(*) AS rows,
    [{% for column in numbers %} count({{ column }}), {% endfor %}] AS known,
    [{% for column in numbers %} min({{ column }})::DOUBLE, {% endfor %}] AS least,
    [{% for column in numbers %} max({{ column }})::DOUBLE, {% endfor %}] AS greatest,
    [
        {% for column, is_integer in numbers.items() %}
        {% if is_integer %} true {% else %} bool_and({{ column }} = floor({{ column }})) {% endif %},
        {% endfor %}
    ] AS is_whole
FROM {{ records }}
