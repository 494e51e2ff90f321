-- Sets of names that a person would take for one: they differ by an accent, a sign, a footnote mark
-- or leading zeros. A* is a grade, A- is not A, and (1) is a footnote only beside the bare name.
WITH folded AS (
    SELECT place, name, min(label) AS label, CASE
        WHEN regexp_full_match(name, '\d+') THEN ltrim(name, '0') || '#'
        WHEN holds_codes THEN name
        WHEN regexp_full_match(name, '[A-Za-z0-9]*|[a-z]\*') THEN lower(name)
        ELSE regexp_replace(
            regexp_replace(strip_accents(name), {{ marks }} || '|[''"]', '', 'g'),
            '([a-z])(?:\.|[-_,]([a-z]))', '\1\2', 'g'
        )
    END AS likeness
    FROM {{ labels }}
    GROUP BY place, name, holds_codes
),
unnoted AS (
    SELECT noted.place, noted.label, coalesce(bare.likeness, noted.likeness) AS likeness
    FROM folded AS noted
    LEFT JOIN (SELECT DISTINCT place, likeness FROM folded) AS bare ON noted.place = bare.place
        AND bare.likeness = CASE WHEN noted.likeness[-1] IN (')', ']')
            THEN regexp_replace(noted.likeness, {{ footnote }}, '') END
),
sets AS (
    SELECT place, min(label, 3) AS labels
    FROM unnoted SEMI JOIN (
        SELECT place, likeness FROM unnoted WHERE likeness <> '' GROUP BY ALL HAVING count(*) > 1
    ) USING (place, likeness)
    GROUP BY place, likeness
)
SELECT place, count(*) AS sets, min(labels) AS labels FROM sets GROUP BY place ORDER BY place
