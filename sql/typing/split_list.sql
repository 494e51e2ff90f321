-- A list that was saved as text: a;b, or with no separator, as Python, JSON, PostgreSQL or R write it.
-- A cell that says "none" lists nothing.
list_filter([
    trim(item) FOR item IN CASE
        WHEN regexp_full_match(lower(trim({{ text }})), 'none|nil|no|-|character\(0\)|set\(\)') THEN []
        {% if separator %}
        ELSE split({{ text }}, {{ separator }})
        {% else %}
        ELSE [
            regexp_replace(trim(quoted), '^["''](.*)["'']$', '\1') FOR quoted IN regexp_extract_all(
                regexp_replace(trim({{ text }}), '(?s)^(?:c?\(|\[|\{)(.*)[)\]}]$', '\1'),
                '"[^"]*"|''[^'']*''|[^,\s][^,]*'
            )
        ]
        {% endif %}
    END
], lambda item: item <> '')
