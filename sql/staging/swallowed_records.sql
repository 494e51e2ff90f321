-- Rows in which a stray quote makes one value of lines that each have a record's fields.
SELECT _line AS line, _line + len(lines) - 1 AS last
FROM (SELECT *, split(_text, chr(10)) AS lines FROM {{ table }} WHERE _text IS NOT NULL AND _fields > 2)
WHERE list_bool_and([
    len(split(each, {{ delimiter }})) = _fields
        AND list_bool_or([looks_numeric(cell) FOR cell IN split(each, {{ delimiter }})])
    FOR each IN lines IF trim(each) <> ''
])
ORDER BY line
LIMIT 1
