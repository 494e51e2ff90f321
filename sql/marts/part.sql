-- The rows that one part is fitted on: those of its group and period that can be used, and any
-- that lack only an outcome, from which the chance of having one is learnt.
SELECT {{ columns | commas }}
FROM {{ records }}
WHERE (({{ reason }}) IS NULL {% if outcome %} OR {{ outcome }} IS NULL AND ({{ reason_if_answered }}) IS NULL {% endif %})
    {% for column, label in only.items() %} AND {{ column }} = {{ label }} {% endfor %}
    {% if is_withheld %} AND NOT ({{ is_withheld }}) {% endif %}
