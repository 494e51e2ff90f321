-- The last rows of a file, in which a footer may stand.
SELECT {{ line }} AS line, _fields AS fields,
    [{% for column in columns %} trim(coalesce({{ column }}::VARCHAR, '')), {% endfor %}] AS cells
FROM {{ table }}
WHERE {{ line }} IN (SELECT {{ line }} FROM {{ table }} ORDER BY {{ line }} DESC LIMIT {{ count }})
ORDER BY line
