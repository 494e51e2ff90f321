-- The lines that a file's rows take, and those that none accounts for.
SELECT
    count(*) + coalesce(sum(len(split(_text, chr(10))) - 1), 0)::BIGINT AS lines,
    coalesce(max(_unread), 0) AS unread, max(_line) AS last
FROM {{ table }}
