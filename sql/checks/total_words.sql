-- Labels that clearly mark a total; and those that may, which count only where the figures bear
-- them out. "All Saints" is a school, and "Total hip" an operation.
SELECT place, label, rows, regexp_full_match(
    words,
    '((grand|overall|sub|state|national|district) ?)?totals?( ?\(.*| for .*)?|all( the)? (\w+ )?'
    || '(schools|hospitals|districts|sites|providers|facilities|teachers|classes|regions|counties|'
    || 'trusts|practices|pupils|students|patients|units|wards|clinics|centres|centers)|'
    || '(state|nation|district|system)[ -]?wide|(state|national|district) average|overall|'
    || '(ins)?gesamt|totaal|totale|totalt|total (général|general|geral)|i alt|yhteensä|ogółem|'
    || 'razem|celkem|toplam|итого|всего|合計|合计|总计'
) AS is_clear
FROM (SELECT *, lower(trim(label, '*:() ')) AS words FROM {{ labels }})
WHERE is_clear OR regexp_full_match(
    words,
    'all([ _].*)?|.*[ _](totals?|average|overall|combined)|sub-totals?|both( sexes| genders)?|'
    || 'totals?[ _,-]+(\(|all|of|popul|stud|pupil|patient|case|enrol).*|average|mean|combined|any|_t|'
    || 'persons|state|nation|national|district|sum|summe|zusammen|alle|tous|toutes|ensemble|'
    || 'tod[oa]s|ambos( sexos)?|tutt[ie]'
) AND NOT regexp_matches(words, 'saints|souls|hallows|\b(school|academy|hospital|clinic)$')
ORDER BY place, label
