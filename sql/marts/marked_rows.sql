-- The rows that any of several searches takes for totals, or that all leave in doubt.
SELECT _row FROM ({% for search in searches %} FROM {{ search }} {% if not loop.last %} UNION ALL {% endif %} {% endfor %})
GROUP BY _row
HAVING bool_or(is_total) = {{ is_total }}
