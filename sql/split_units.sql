-- A number and its unit, such as "70 kg", "3 weeks", pandas' "12 days 06:00:00" or ISO's "P12D".
-- Other cells have no unit, and keep their text. "k", "m" and "million" are scales, not units.
WITH spelled AS (
    SELECT text, list_contains($codes::VARCHAR[], tidy(text)) AS declared, regexp_replace(
        regexp_replace(
            regexp_replace(lower(tidy(text)), '^p(\d+)dt(\d+)h(\d+)m([\d.]+)s$', '\1 d \2:\3:\4'),
            '^p(\d+[dwy])$', '\1'
        ),
        '^(\d+:\d\d:[\d.]+)$', '0 d \1'
    ) AS plain
    FROM cells
),
cut AS (
    SELECT text, declared, regexp_extract(
        plain,
        '^([+-]?(?:\d[\d.,]*)?\d)\pZ?((?:per |/ ?)\d[\d, ]*\pL*|[\pL°][\pL/²]*(?: \pL+)?)\.?'
        || '(?:,? \+?(\d+):(\d\d?):([\d.]+))?$',
        ['amount', 'unit', 'hours', 'minutes', 'seconds']
    ) AS part
    FROM spelled
),
timed AS (
    SELECT *, CASE
        WHEN regexp_full_match(part.unit, 'd|days?|tage?n?|jours?|d[ií]as?|dagen|giorn[oi]') THEN 1
        WHEN regexp_full_match(part.unit, 'h|hrs?|hours?|std|stunden?|heures?|horas?') THEN 1 / 24
        WHEN regexp_full_match(part.unit, 'mins?|minut[eo][sn]?') THEN 1 / 1440
        WHEN regexp_full_match(part.unit, 'secs?|seconds?') THEN 1 / 86400
        WHEN regexp_full_match(part.unit, 'w|wks?|weeks?|wochen?|semaines?|semanas?') THEN 7
        WHEN regexp_full_match(part.unit, 'mon?s?|months?|monate?|mois|mes(es)?') THEN 365.25 / 12
        WHEN regexp_full_match(part.unit, 'y|yrs?|years?( old)?|jahre?|ans?|años?') THEN 365.25
    END AS days
    FROM cut
),
named AS (
    SELECT *, CASE
        WHEN declared OR part.hours <> '' AND days IS DISTINCT FROM 1 THEN NULL
        WHEN days IS NOT NULL THEN 'time'
        WHEN regexp_matches(part.unit, '^(per |percent|pct|prozent|/)') THEN '%'
        WHEN regexp_matches(part.unit, '^(hundred|thousand|[mb]illion|mio|tsd|plus|or |and )')
            THEN NULL
        WHEN regexp_full_match(part.unit, '.{3,}|[kmµμ]?g|[cmk]m|m?l|lb|iu|pt|°[cf]')
            THEN rtrim(part.unit, 's')
    END AS unit
    FROM timed
)
SELECT
    if(unit IS NULL, text, part.amount) AS amount,
    unit,
    if(unit IS NULL, NULL, days) AS days,
    coalesce(
        TRY_CAST(part.hours AS DOUBLE) / 24 + TRY_CAST(part.minutes AS DOUBLE) / 1440
        + TRY_CAST(part.seconds AS DOUBLE) / 86400,
        0
    ) AS clock
FROM named;
