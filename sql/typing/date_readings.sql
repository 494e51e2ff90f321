-- How many rows each way of writing a date fits. Readings that agree have the same fingerprint.
WITH written AS MATERIALIZED (
    SELECT value AS text, count(*) AS rows FROM ({{ cells }}) WHERE value IS NOT NULL GROUP BY value
    {% if most %} ORDER BY hash(value) LIMIT {{ most }} {% endif %}
)
{% for formats in readings %}
SELECT
    {{ formats }} AS formats, sum(rows)::BIGINT AS among,
    coalesce(sum(rows) FILTER (moment IS NOT NULL), 0)::BIGINT AS rows,
    bit_xor(hash(text, moment)) AS fingerprint,
    bool_or(moment <> date_trunc('day', moment)) AS is_timed,
    mode(offset_of(text) ORDER BY text) FILTER (moment IS NOT NULL AND offset_of(text) <> '') AS zone
FROM (SELECT *, moment(text, {{ formats }}) AS moment FROM written)
{% if not loop.last %} UNION ALL {% endif %}
{% endfor %}
