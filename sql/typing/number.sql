-- A cell's number. The profile has shown that whatever does not give one here means missing.
nullif(CASE
    {% if codes %} WHEN tidy({{ text }}) IN {{ codes }} THEN NULL {% endif %}
    {% if numbers and behind %} WHEN {{ behind }} IN {{ numbers }} THEN NULL {% endif %}
    {% if is_truth %} WHEN true THEN truth(tidy({{ text }})) {% endif %}
    {% if has_no_answers %} WHEN is_no_answer({{ text }}, {{ behind }}) THEN NULL {% endif %}
    {% if top is not none %} WHEN top_code(tidy({{ text }})) IS NOT NULL THEN {{ top }} {% endif %}
    {% if behind %} WHEN {{ behind }} IS NOT NULL THEN {{ behind }} {% endif %}
    WHEN true THEN number({{ text }}, {{ mark }})
END::DOUBLE, 'nan'::DOUBLE)
