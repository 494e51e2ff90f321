-- The records, less some rows.
SELECT * FROM {{ records }} WHERE _row NOT IN (SELECT _row FROM {{ rows }})
