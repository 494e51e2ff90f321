-- Labels that clearly mark a total; and those that may, which count only where the figures bear
-- them out. "All Saints" is a school, and "Total hip" an operation.
WITH labels AS (
    SELECT DISTINCT text, lower(trim(text, '*:() ')) AS words FROM cells
)
SELECT text, regexp_full_match(words, getvariable('total')) OR regexp_full_match(
    words,
    '(state|nation|district|system)[ -]?wide|(state|national|district) average|overall|'
    || '(ins)?gesamt|totaal|totale|totalt|total (général|general|geral)|i alt|yhteensä|ogółem|'
    || 'razem|celkem|toplam|итого|всего|合計|合计|总计'
) AS is_clear
FROM labels
WHERE is_clear OR regexp_full_match(
    words,
    'all([ _].*)?|.*[ _](totals?|average|overall|combined)|sub-totals?|both( sexes| genders)?|'
    || 'totals?[ _,-]+(\(|all|of|popul|stud|pupil|patient|case|enrol).*|average|combined|any|_t|'
    || 'persons|state|nation|national|district|sum|summe|zusammen|alle|tous|toutes|ensemble|'
    || 'tod[oa]s|ambos( sexos)?|tutt[ie]'
) AND NOT regexp_matches(words, 'saints|souls|hallows|\b(school|academy|hospital|clinic)$');
