-- Sets of files that hold the same rows, in any order. Files of under four different rows may by chance.
SELECT list(place ORDER BY place) AS places
FROM (
    SELECT place, sum(digest) AS fingerprint, count(DISTINCT digest) AS different
    FROM (
        {% for place, (table, columns) in files.items() %}
        SELECT {{ place }} AS place, hash(hash({{ columns | commas }})) AS digest FROM {{ table }}
        {% if not loop.last %} UNION ALL {% endif %}
        {% endfor %}
    )
    GROUP BY place
)
WHERE different >= 4
GROUP BY fingerprint
HAVING count(*) > 1
ORDER BY places
