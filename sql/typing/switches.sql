-- Whether each column holds only 0 and 1, and so needs a byte for each row in place of eight.
SELECT [{% for column in columns %} bool_and({{ column }} = 0 OR {{ column }} = 1), {% endfor %}] AS are_switches
FROM {{ table }}
