-- Rows whose follow-up ended both in the outcome and in the competing event.
SELECT * FROM {{ records }} WHERE {{ column }} = 1 AND {{ other }} = 1
