-- All the records, or those of one level.
SELECT {{ columns | commas }} FROM {{ records }} {% if column %} WHERE {{ column }} = {{ label }} {% endif %}
