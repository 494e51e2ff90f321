-- The forms in which all of a column's whole numbers are dates, such as 20230131. Zero and nines are
-- codes for no date.
WITH written AS (
    SELECT DISTINCT value FROM ({{ values }})
    WHERE value > 0 AND NOT starts_with(value::VARCHAR, '9999')
)
SELECT form FROM (
    {% for form, width in forms.items() %}
    SELECT {{ form }} AS form, printf('%0{{ width }}.0f', value::DOUBLE) AS text,
        value = floor(value) AND year(try_strptime(text, {{ form }})) BETWEEN 1900 AND 2099
            AND strftime(try_strptime(text, {{ form }}), {{ form }}) = text AS is_date
    FROM written
    {% if not loop.last %} UNION ALL {% endif %}
    {% endfor %}
)
GROUP BY form
HAVING count(*) >= 3 AND bool_and(coalesce(is_date, false))
