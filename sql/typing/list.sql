-- A list of names, or of names with their doses. Codes that were stored as numbers become text.
[
    {% if has_doses %} {'name': {{ name }}, 'dose': struct_extract_at(item, 2)::DOUBLE} {% else %} {{ name }} {% endif %}
    FOR item IN {{ items }}
]
