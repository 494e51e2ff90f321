-- Rows with a negative count, weight, exposure or duration.
SELECT * FROM {{ records }} WHERE {{ column }} < 0
