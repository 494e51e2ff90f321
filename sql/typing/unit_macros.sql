-- How a number with its unit is read: "70 kg", "3 weeks", pandas' "12 days 06:00:00" or ISO's "P12D".
CREATE OR REPLACE MACRO measure(text) AS regexp_extract(
    regexp_replace(
        regexp_replace(
            regexp_replace(lower(tidy(text)), '^p(\d+)dt(\d+)h(\d+)m([\d.]+)s$', '\1 d \2:\3:\4'),
            '^p(\d+[dwy])$', '\1'
        ),
        '^(\d+:\d\d:[\d.]+)$', '0 d \1'
    ),
    '^([+-]?(?:\d[\d.,]*)?\d)\pZ?((?:per |/ ?)\d[\d, ]*\pL*|[\pL°][\pL/²]*(?: \pL+)?)\.?'
    || '(?:,? \+?(\d+):(\d\d?):([\d.]+))?$',
    ['amount', 'unit', 'hours', 'minutes', 'seconds']
);

CREATE OR REPLACE MACRO days_in(unit) AS CASE
    WHEN regexp_full_match(unit, 'd|days?|tage?n?|jours?|d[ií]as?|dagen|giorn[oi]') THEN 1
    WHEN regexp_full_match(unit, 'h|hrs?|hours?|std|stunden?|heures?|horas?') THEN 1 / 24
    WHEN regexp_full_match(unit, 'mins?|minut[eo][sn]?') THEN 1 / 1440
    WHEN regexp_full_match(unit, 'secs?|seconds?') THEN 1 / 86400
    WHEN regexp_full_match(unit, 'w|wks?|weeks?|wochen?|semaines?|semanas?') THEN 7
    WHEN regexp_full_match(unit, 'mon?s?|months?|monate?|mois|mes(es)?') THEN 365.25 / 12
    WHEN regexp_full_match(unit, 'y|yrs?|years?( old)?|jahre?|ans?|años?') THEN 365.25
END;

-- "k", "m" and "million" are scales, not units.
CREATE OR REPLACE MACRO unit_of(part) AS CASE
    WHEN (part).hours <> '' AND days_in((part).unit) IS DISTINCT FROM 1 THEN NULL
    WHEN days_in((part).unit) IS NOT NULL THEN 'time'
    WHEN regexp_matches((part).unit, '^(per |percent|pct|prozent|/)') THEN '%'
    WHEN regexp_matches((part).unit, '^(hundred|thousand|[mb]illion|mio|tsd|plus|or |and )') THEN NULL
    WHEN regexp_full_match((part).unit, '.{3,}|[kmµμ]?g|[cmk]m|m?l|lb|iu|pt|°[cf]') THEN rtrim((part).unit, 's')
END;

CREATE OR REPLACE MACRO without_unit(text, codes) AS
    if(unit_of(measure(text)) IS NULL OR list_contains(codes::VARCHAR[], tidy(text)), text, (measure(text)).amount);

CREATE OR REPLACE MACRO in_days(amount, part) AS amount * days_in((part).unit) + coalesce(
    TRY_CAST((part).hours AS DOUBLE) / 24 + TRY_CAST((part).minutes AS DOUBLE) / 1440
    + TRY_CAST((part).seconds AS DOUBLE) / 86400,
    0
);
