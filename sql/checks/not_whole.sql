-- Rows whose count is not a whole number.
SELECT * FROM {{ records }} WHERE abs({{ column }} - round({{ column }})) > 1e-6
