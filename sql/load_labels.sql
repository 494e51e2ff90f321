-- Labels as they are spelled. Cells of the kinds in $missing have none.
SELECT CASE
    WHEN text = '' OR list_contains($codes::VARCHAR[], text) THEN NULL
    WHEN list_contains($numbers::DOUBLE[], behind) THEN NULL
    -- Every spelling of missing is short and has no digit, which spares most cells the classing.
    WHEN len($missing::VARCHAR[]) > 0 AND strlen(text) < 8 AND NOT regexp_matches(text, '\d')
        AND list_contains($missing::VARCHAR[], kind(text, behind)) THEN NULL
    WHEN $whole THEN regexp_replace(text, '\.0$', '')
    ELSE text
END AS value
FROM (SELECT if($tidy, tidy(text), text) AS text, behind::DOUBLE AS behind FROM cells);
