-- What kinds of cell each piece holds. Only distinct cells are classed, and long plain ones are
-- first replaced by a stand-in of their kind, so that there are few.
WITH cells AS NOT MATERIALIZED ({{ cells }}),
gathered AS (
    -- Short cells recur, so they are counted before anything is asked of them.
    SELECT piece, text, behind, count(*) AS rows FROM cells WHERE strlen(text) < 8 GROUP BY ALL
    UNION ALL
    SELECT piece, text, behind, 1 FROM cells WHERE coalesce(strlen(text), 8) >= 8
),
shortened AS (
    SELECT piece, text, behind::DOUBLE AS behind, rows, CASE
        WHEN behind IS NOT NULL THEN NULL
        {% if codes or spared %} WHEN text IN {{ codes + spared }} THEN NULL {% endif %}
        -- A decimal that is not 1.234, 038.9, 101.0, 3.6E+11 or 1_0.5, and has no spaces round it.
        WHEN strlen(text) > 4 AND contains(text, '.')
            AND (strlen(text) > 8 OR text NOT LIKE '%.___')
            AND text >= '-' AND starts_with(text, '0') = starts_with(text, '0.')
            AND NOT ends_with(text, '.0') AND NOT ends_with(text, ' ')
            AND (strlen(text) > 11 OR NOT contains(text, 'E')) AND NOT contains(text, '_')
            AND isfinite(TRY_CAST(text AS DOUBLE)) THEN '0.5'
        WHEN strlen(text) < 7 THEN NULL
        WHEN regexp_full_match(text, '[1-9]\d{0,14}') THEN '1'
        WHEN {{ varied }} AND regexp_full_match(text, '[!-~][ -~]*[!-~]') AND NOT contains(text, ':')
            THEN rough(text)
        WHEN contains(text, ',') AND regexp_full_match(text, '[-($€£]*\d[\d.,]*[\d%)]')
            THEN with_ones(text)
        WHEN contains(text, ' ') AND NOT contains(text, ':') THEN NULL
        WHEN regexp_full_match(text, '0\d+') THEN '01'
        WHEN regexp_full_match(text, '[A-Za-z]{1,3}[-_]?\d+') THEN 'A1'
        WHEN regexp_full_match(text, '\d{4}-\d\d-\d\d[T ][\d:+-]+')
            OR contains(text, ':') AND is_dated(text) AND regexp_full_match(text, '[ -~]*[!-~]')
            THEN '2000-01-01'
    END AS stand_in
    FROM gathered
),
distinct_cells AS (
    SELECT
        piece, coalesce(stand_in, text) AS written, behind, stand_in IS NOT NULL AS shortened,
        sum(rows)::BIGINT AS rows, min(strlen(text)) AS shortest, max(strlen(text)) AS longest
    FROM shortened
    GROUP BY ALL
),
tidied AS (
    SELECT *, if({{ tidy }}, tidy(written), written) AS text FROM distinct_cells
),
classed AS (
    SELECT *, CASE
        WHEN NOT shortened AND list_contains({{ codes }}::VARCHAR[], text) THEN 'declared'
        WHEN list_contains({{ numbers }}::DOUBLE[], behind) THEN 'declared'
        ELSE kind(text, behind)
    END AS kind
    FROM tidied
)
SELECT
    piece,
    kind,
    sum(rows)::BIGINT AS rows,
    sum(if(shortened, rows, 1))::BIGINT AS different,  -- at most
    min(rows) AS rarest,
    coalesce(min(shortest), 0) AS shortest,
    coalesce(max(longest), 0) AS longest,
    coalesce(sum(rows) FILTER (text <> written), 0)::BIGINT AS untidy,
    coalesce(sum(rows) FILTER (list_contains({{ spared }}::VARCHAR[], text)), 0)::BIGINT AS spared,
    bool_or(kind = 'declared' AND is_withheld(text)) AS withheld,
    list(DISTINCT regexp_extract(coalesce(text, ''), '[%$€£]')) AS units
FROM classed
GROUP BY piece, kind
