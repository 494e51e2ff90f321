-- Rows that had events in no time at risk.
SELECT * FROM {{ records }} WHERE {{ column }} = 0 AND {{ other }} > 0
