-- The number of different outcomes, and the share of their total that the top tenth of the rows hold.
-- The top hundredth is winsorised, so that a few wild values do not decide.
WITH outcomes AS NOT MATERIALIZED (
    SELECT {{ outcome }} AS outcome FROM {{ records }} WHERE ({{ reason }}) IS NULL
),
top AS MATERIALIZED (SELECT outcome FROM outcomes ORDER BY outcome DESC LIMIT {{ (rows + 9) // 10 }}),
ceiling AS (
    SELECT min(outcome) AS most FROM (FROM top ORDER BY outcome DESC LIMIT {{ 2 + rows // 100 }})
)
SELECT
    (SELECT count(*) FROM (SELECT DISTINCT outcome FROM outcomes)) AS different,
    (SELECT sum(least(outcome, most)) FROM top, ceiling)
        / (SELECT sum(least(outcome, most)) FROM outcomes, ceiling) AS top_share
