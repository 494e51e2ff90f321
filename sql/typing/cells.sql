-- The cells of some columns, one under another. A `piece` is one column of one file. `text` is the
-- cell as it is shown, `behind` is any number that the file stores for it, and `value` is its reading.
{% for piece in pieces %}
SELECT
    {{ loop.index0 }} AS piece, {{ piece.line }} AS line, {{ piece.text }}::VARCHAR AS text,
    {{ piece.behind }}::DOUBLE AS behind, {{ piece.value }} AS value
FROM {{ piece.table }}
{% if not loop.last %} UNION ALL {% endif %}
{% endfor %}
