-- The rows as the search for totals sees them: what would add up, and what cuts them into cells.
-- A row is `marked` if it is labelled by one of the `words` for a total.
SELECT
    _row, {{ size }}::DOUBLE AS size, {{ events }}::DOUBLE AS events,
    {% if words %} coalesce({{ labelled }} IN {{ words }}, false) {% else %} false {% endif %} AS marked,
    hash(0 {% for column in by %}, {{ column }} {% endfor %}) AS fit,
    {% for column in cutting %} {{ column }} AS cut_{{ loop.index0 }}, {% endfor %}
FROM {{ records }}
