-- How many rows each way of writing a date fits. Readings that agree have the same fingerprint.
WITH written AS (
    SELECT text, count(*) AS rows FROM cells WHERE text IS NOT NULL GROUP BY text
)
SELECT
    coalesce(sum(rows) FILTER (value IS NOT NULL), 0)::BIGINT AS rows,
    coalesce(bit_xor(hash(text, value)), 0) AS fingerprint,
    coalesce(bool_or(value <> date_trunc('day', value)), false) AS timed,
    coalesce(histogram(offset_of(text)) FILTER (value IS NOT NULL), MAP {}) AS offsets
FROM (SELECT *, moment(text, $formats::VARCHAR[]) AS value FROM written);
