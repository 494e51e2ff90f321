-- Rows that cannot be used, if they are a larger share than the study allows.
SELECT * FROM {{ records }}
WHERE ({{ reason }}) IS NOT NULL
    AND (SELECT count({{ reason }}) / count(*) FROM {{ records }}) > {{ share }}
