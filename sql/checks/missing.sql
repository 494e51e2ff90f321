-- Rows that have no value in a column.
SELECT * FROM {{ records }} WHERE {{ column }} IS NULL
