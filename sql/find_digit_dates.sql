-- Whether different whole numbers are dates written in one form, such as 20230131. Zero and nines
-- are codes for no date.
WITH written AS (
    SELECT repeat('0', $width - strlen(value::VARCHAR)) || value::VARCHAR AS text
    FROM digits
    WHERE value > 0 AND NOT starts_with(value::VARCHAR, '9999')
),
read AS (
    SELECT text, try_strptime(text, $form) AS day FROM written
)
SELECT count(*) >= 3 AND bool_and(
    day IS NOT NULL AND strftime(day, $form) = text AND year(day) BETWEEN 1900 AND 2099
)
FROM read;
