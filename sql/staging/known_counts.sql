-- The number of rows, and of those that have each of some values.
SELECT count(*) AS rows, [{% for value in values %} count({{ value }}), {% endfor %}] AS known FROM {{ table }}
