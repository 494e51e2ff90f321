-- The rows of several statements, one after another.
{% for select in selects %} ({{ select }}) {% if not loop.last %} UNION ALL BY NAME {% endif %} {% endfor %}
