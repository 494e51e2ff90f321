-- Rows that share their key with another. Digests find the suspects, in little memory.
SELECT * FROM {{ records }}
WHERE hash({{ key | commas }}) IN (
    SELECT hash({{ key | commas }}) FROM {{ records }} GROUP BY ALL HAVING count(*) > 1
)
QUALIFY count(*) OVER (PARTITION BY {{ key | commas }}) > 1
