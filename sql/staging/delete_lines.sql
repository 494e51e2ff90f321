-- Delete the rows on some lines.
DELETE FROM {{ table }} WHERE {{ line }} IN (SELECT unnest({{ lines }}))
