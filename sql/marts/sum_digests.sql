-- What stands for a set of rows: in any order, or in the order in which they were read.
SELECT count(*) AS rows, (sum(digest) % {{ 2 ** 64 }})::UBIGINT AS total
FROM (
    SELECT digest {% if is_ordered %} * (2 * row_number() OVER (ORDER BY _row) - 1)::HUGEINT {% endif %} AS digest
    FROM read_parquet({{ path }}, hive_partitioning = false)
    WHERE digest IS NOT NULL
)
