-- The number of rows that lack each column.
SELECT [{% for column in columns %} count(*) - count({{ column }}), {% endfor %}] AS missing FROM {{ records }}
