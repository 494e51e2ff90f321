-- Rows with more successes than trials.
SELECT * FROM {{ records }} WHERE {{ column }} > {{ other }}
