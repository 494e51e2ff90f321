-- The labels that stay once some, each given by its column's place and its text, have been mended.
SELECT * FROM {{ labels }} WHERE [place::VARCHAR, label] NOT IN (SELECT unnest({{ mended }}))
