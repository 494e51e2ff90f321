-- The values at some pointers as text, with the number behind each that the file writes as one.
SELECT
    {% for j in range(pointers | length) %}
    if(types[{{ j + 1 }}] IN ('BIGINT', 'UBIGINT', 'DOUBLE'), texts[{{ j + 1 }}], NULL)::DOUBLE AS n{{ j }},
    if(n{{ j }} IS NULL, texts[{{ j + 1 }}], regexp_replace(texts[{{ j + 1 }}], '\.0$', '')) AS c{{ j }},
    {% endfor %}
    list_has_any(types, ['OBJECT', 'ARRAY']) AS _is_nested
FROM (
    SELECT json_extract_string(json, {{ pointers }}) AS texts, json_type(json, {{ pointers }}) AS types
    FROM {{ objects }}
)
