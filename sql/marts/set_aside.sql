-- The rows that a run left out: the key, where each stands in the sources, and the reason.
WITH judged AS (
    SELECT
        _row, _row_digest AS digest, [{% for column in key %} {{ column }}::VARCHAR, {% endfor %}]::VARCHAR[] AS key,
        coalesce(
            {% if is_withheld %} if({{ is_withheld }}, {{ withheld }}, NULL), {% endif %}
            ({{ reason }})
            {% if has_failed %}, if({{ has_failed }}, 'a group that failed', NULL) {% endif %}
        ) AS reason
    FROM {{ records }}
)
{% if lines %}
-- Identical rows share a digest, and so share their fate.
SELECT coalesce(lines.key, lost.key) AS key, lines._row, coalesce(lines.reason, lost.reason) AS reason
FROM read_parquet({{ lines }}, hive_partitioning = false) AS lines
LEFT JOIN (SELECT DISTINCT digest, key, reason FROM judged WHERE reason IS NOT NULL) AS lost USING (digest)
WHERE coalesce(lines.reason, lost.reason) IS NOT NULL
ORDER BY lines._row
{% else %}
SELECT key, NULL::BIGINT AS _row, reason FROM judged WHERE reason IS NOT NULL ORDER BY judged._row
{% endif %}
