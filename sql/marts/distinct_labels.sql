-- Each label of each column of text, with its rows.
{% for column in columns %}
SELECT {{ loop.index0 }} AS place, label, count(*) AS rows
FROM (SELECT {{ column }} AS label FROM {{ records }})
GROUP BY label
{% if not loop.last %} UNION ALL {% endif %}
{% endfor %}
