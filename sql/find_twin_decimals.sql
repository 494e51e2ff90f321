-- Whether one number is spelled in two ways, as the codes 1.1 and 1.10 are. Codes are short.
SELECT count(*) > count(DISTINCT value)
FROM (
    SELECT DISTINCT trim(text), TRY_CAST(text AS DOUBLE) AS value FROM cells
    WHERE strlen(text) <= 8 AND contains(text, '.')
)
WHERE value IS NOT NULL;
