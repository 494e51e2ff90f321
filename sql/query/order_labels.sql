-- Labels in the order of their codes, or of the numbers that they spell.
SELECT value AS label, coalesce(min(behind), TRY_CAST(value AS DOUBLE)) AS code
FROM ({{ cells }})
WHERE value IS NOT NULL
GROUP BY value
ORDER BY code, label
