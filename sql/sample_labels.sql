-- The different labels. Of those with a separator about $most stay, picked by their text alone.
SELECT DISTINCT text FROM cells
WHERE NOT regexp_matches(text, $separators) OR text IS NOT NULL
    AND hash(text) % (SELECT approx_count_distinct(text) // $most + 1 FROM cells) = 0;
