-- A label as it is spelled. A cell that is empty, is a code for missing, or is of a `missing` kind has none.
CASE
    WHEN {{ text }} = '' {% if codes %} OR {{ text }} IN {{ codes }} {% endif %} THEN NULL
    {% if numbers and behind %} WHEN {{ behind }} IN {{ numbers }} THEN NULL {% endif %}
    {% if missing %}
    -- Every spelling of missing is short and has no digit, which spares most cells the classing.
    WHEN strlen({{ text }}) < 8 AND NOT regexp_matches({{ text }}, '\d')
        AND kind({{ text }}, {{ behind }}::DOUBLE) IN {{ missing }} THEN NULL
    {% endif %}
    ELSE {% if is_whole %} regexp_replace({{ text }}, '\.0$', '') {% else %} {{ text }} {% endif %}
END
