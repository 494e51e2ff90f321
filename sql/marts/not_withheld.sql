-- The records, less those of the levels that are withheld.
SELECT * FROM {{ records }} WHERE NOT ({{ is_withheld }})
