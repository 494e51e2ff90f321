-- Summaries of the covariates that name no category and no single value.
SELECT [
    {% for column, kind in columns.items() %}
    {
        'missing': 1 - count({{ column }}) / count(*),
        {% if kind == 'numbers' %}
        -- The mean of under twenty values says too much of each.
        'mean': if(count({{ column }}) >= 20, avg({{ column }}), NULL),
        'spread': if(count({{ column }}) >= 20, stddev_samp({{ column }}), NULL),
        {% elif kind == 'labels' %}
        'commonest': (
            SELECT coalesce(max(rows) / sum(rows), 0) FROM (
                SELECT count(*) AS rows FROM {{ records }} WHERE {{ column }} IS NOT NULL GROUP BY {{ column }}
            )
        ),
        {% endif %}
    },
    {% endfor %}
] AS profiles
FROM {{ records }}
