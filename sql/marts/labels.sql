-- Each label of each column with its rows, and the `name` that it spells: the label without its
-- case, spacing, Unicode form or final full stop. Case is kept where it may tell two things apart:
-- in a column of codes such as aB3xQ9, and in one or two letters such as the genotype Aa.
WITH counted AS (
    {% for values in columns %}
    SELECT {{ loop.index0 }} AS place, label::VARCHAR AS label, count(*) AS rows
    FROM (SELECT {{ values }} AS label FROM {{ records }}) AS cells
    WHERE cells.label IS NOT NULL
    GROUP BY cells.label
    {% if not loop.last %} UNION ALL {% endif %}
    {% endfor %}
),
spelled AS (
    SELECT *, CASE
        WHEN regexp_full_match(label, '[A-Za-z0-9]*') THEN label
        WHEN regexp_full_match(label, '[A-Za-z]+ [A-Za-z0-9]+') THEN replace(label, ' ', '')
        ELSE regexp_replace(
            regexp_replace(
                if(strlen(label) = length(label), label, translate(nfc_normalize(label), {{ odd }}, {{ plain }})),
                '(\d)\s+(\d)', '\1_\2', 'g'
            ),
            '([^.\s])\s*\.\s*$|\s', '\1', 'g'
        )
    END AS letters
    FROM counted
),
columns AS (
    SELECT place, avg(regexp_full_match(label, '[\w+/=-]*[a-z][0-9]*[A-Z][\w+/=-]*')::INTEGER) > 0.3
        AND bool_or(regexp_matches(label, '\d')) AND NOT bool_or(contains(label, ' ')) AS holds_codes
    FROM counted
    GROUP BY place
)
SELECT
    place, label, rows, holds_codes,
    if(holds_codes OR regexp_full_match(letters, '[A-Za-z]{1,2}'), letters, lower(letters)) AS name
FROM spelled JOIN columns USING (place)
