-- Some columns of a Parquet file, by their places, with the number of each row.
SELECT file_row_number + 1 AS _line, {% for j in places %} #{{ j + 1 }} AS c{{ j }}, {% endfor %}
FROM read_parquet({{ path }}, hive_partitioning = false)
