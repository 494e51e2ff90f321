-- Rows whose event is neither 0 nor 1.
SELECT * FROM {{ records }} WHERE {{ column }} NOT IN (0, 1)
