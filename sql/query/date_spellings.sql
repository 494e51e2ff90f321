-- How each day is spelled in the files.
SELECT value AS day, trim(min(text)) AS spelling FROM ({{ cells }}) WHERE value IS NOT NULL GROUP BY value
