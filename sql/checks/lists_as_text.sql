-- How a column's labels are lists, if they are: in brackets, or with a separator between items that
-- recombine. A separator that `is_sure` could not as well be part of the name of one regimen.
WITH own AS (SELECT label FROM {{ labels }} WHERE place = {{ place }}),
separators(rank, separator, is_sure) AS (
    VALUES (1, ';', true), (2, '|', true), (3, chr(10), true), (4, ',', true),
        (5, '+', false), (6, '/', false), (7, '&', false), (8, ' and ', false), (9, ' ', false)
),
lists AS (
    SELECT rank, list_distinct([trim(x) FOR x IN split(label, separator) IF trim(x) <> '']) AS items
    FROM own, separators
    WHERE EXISTS (FROM own WHERE contains(label, separator))
),
items AS (
    SELECT rank, item, count(*) AS times, bool_or(size = 1) AS stands_alone
    FROM (SELECT rank, unnest(items) AS item, len(items) AS size FROM lists)
    GROUP BY rank, item
),
recombining AS (
    SELECT rank FROM items
    GROUP BY rank
    HAVING rank <= 3 AND count(*) FILTER (times > 1) >= greatest(count(*) / 5, 2)
        OR count(*) FILTER (times > 1 AND stands_alone) >= 2 AND (SELECT count(*) FROM own) > count(*) + 1
)
SELECT separator, is_sure FROM (
    SELECT 0 AS rank, NULL AS separator, true AS is_sure FROM own
    HAVING avg(regexp_full_match(label, '(?s)\[.*\]|\{.*\}|c\(.*\)|\(([''"].*)?\)')::INTEGER) > 0.5
    UNION ALL
    SELECT * FROM separators SEMI JOIN recombining USING (rank)
)
-- Bands such as [0, 10), and items with doses, are not lists of names.
WHERE NOT EXISTS (FROM own WHERE regexp_matches(label, '^\[[^]]*\)$|^\([^)]*\]$|: ?\d'))
ORDER BY rank
LIMIT 1
