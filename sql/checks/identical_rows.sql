-- One row for each set of rows that agree in every column.
SELECT hash({{ columns | commas }}) FROM {{ records }} GROUP BY ALL HAVING count(*) > 1
