-- The number of rows that lack each column.
SELECT count(*) AS rows, [{% for column in columns %} count(*) - count({{ column }}), {% endfor %}] AS missing FROM {{ records }}
