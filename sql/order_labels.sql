-- Labels in the order of their codes, or of the numbers that they spell.
SELECT text, coalesce(min(behind::DOUBLE), TRY_CAST(text AS DOUBLE)) AS code
FROM cells
WHERE text IS NOT NULL
GROUP BY text
ORDER BY code, text;
