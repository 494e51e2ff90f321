-- The first reason for which a row cannot be used, or NULL if it can be. With `if_answered`, it is
-- the reason that the row would have if its outcome, and how its follow-up ended, were known.
CASE
    WHEN {{ outcome }} IS NULL AND NOT {{ if_answered }} THEN 'no outcome'
    {% for column in treatments %} WHEN {{ column }} IS NULL THEN 'no treatment' {% endfor %}
    {% for column in clusters %} WHEN {{ column }} IS NULL THEN 'no cluster' {% endfor %}
    {% if period %} WHEN {{ period }} IS NULL THEN 'no period' {% endif %}
    {% if exposure %} WHEN coalesce({{ exposure }}, 0) <= 0 THEN 'no exposure, or zero' {% endif %}
    {% if trials %} WHEN coalesce({{ trials }}, 0) <= 0 THEN 'no trials, or zero' {% endif %}
    {% if duration and not if_answered %} WHEN {{ duration }} IS NULL THEN 'no duration' {% endif %}
    {% if entry is not none %}
    WHEN {{ entry }} IS NULL THEN 'no entry'
    WHEN {{ entry }} >= {{ horizon }} THEN 'an entry that is not before the horizon'
    WHEN {{ entry }} > 0 AND {{ duration }} <= {{ entry }} THEN 'an end that is not after its entry'
    {% endif %}
    {% if competing and not if_answered %}
    WHEN {{ competing }} IS NULL AND {{ outcome }} = 0 THEN 'no word of the competing event'
    {% endif %}
    {% if weight %} WHEN coalesce({{ weight }}, 0) <= 0 THEN 'no sample weight, or zero' {% endif %}
    {% for column in by %} WHEN {{ column }} IS NULL THEN 'no group' {% endfor %}
END
