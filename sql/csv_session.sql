-- Text comes in the form that the analysis table has, so it need not be copied.
SET arrow_large_buffer_size = true;

-- A number, if the rules for text would read the cell as just that; NULL if it is one of the
-- blanks; and else an error. Spaces and '+' sort before '-', and a padded code after '0.'.
-- One CASE round the cast would take half as long again.
CREATE MACRO plain_number(text, blanks) AS coalesce(
    TRY_CAST(text AS DOUBLE),
    CASE WHEN text IS NULL OR list_contains(blanks, text) THEN NULL ELSE error('not plain') END
) * CASE
    WHEN text < '-' AND text <> '' OR text BETWEEN '00' AND '0~' OR contains(text, '_')
        THEN error('not plain')
    ELSE 1::DOUBLE
END;
