-- The profile has shown that whatever does not give a number here means missing.
WITH read AS (
    SELECT CASE
        WHEN len($codes::VARCHAR[]) > 0 AND list_contains($codes::VARCHAR[], tidy(text)) THEN NULL
        WHEN text IS NOT NULL AND list_contains($numbers::DOUBLE[], behind::DOUBLE) THEN NULL
        WHEN $truth THEN truth(tidy(text))
        WHEN $no_answers AND behind IS NOT NULL AND is_no_answer(text) THEN NULL
        ELSE coalesce(behind::DOUBLE, number(text, $mark))
    END::DOUBLE AS value
    FROM (SELECT text::VARCHAR AS text, behind FROM cells)
),
marked AS (
    SELECT value, NOT $truth AND list_contains($numbers::DOUBLE[], value) AS declared
    FROM read
)
SELECT CASE WHEN declared OR isnan(value) THEN NULL ELSE value END AS value, declared FROM marked;
