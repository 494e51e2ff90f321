-- Every item of a list, without its dose.
{% if has_doses %} struct_extract_at(unnest({{ items }}), 1) {% else %} unnest({{ items }}) {% endif %}
