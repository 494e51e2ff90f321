-- Whether one number is spelled in two ways, as the codes 1.1 and 1.10 are. Codes are short.
SELECT count(*) > count(DISTINCT number) AS has_twins
FROM (
    SELECT DISTINCT trim(text), TRY_CAST(text AS DOUBLE) AS number FROM ({{ cells }})
    WHERE strlen(text) <= 8 AND contains(text, '.')
)
WHERE number IS NOT NULL
