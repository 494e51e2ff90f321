-- The columns for want of which rows are set aside, if those rows' outcomes differ from the rest's.
-- `shift` is how far the loss moves the mean: in standard deviations, or as a share of a risk or rate.
WITH rates AS (
    SELECT
        ({{ reason }}) IS NULL AS is_used,
        [{% for column in columns %} {{ column }} IS NULL, {% endfor %}] AS lacks,
        {{ outcome }} AS events, {{ size or 1 }}::DOUBLE AS size
    FROM {{ records }}
    WHERE {{ outcome }} IS NOT NULL
),
patterns AS (
    SELECT
        is_used, lacks, count(*) AS rows, count(*) FILTER (events = 0) AS zeros,
        sum(size) FILTER (size > 0) AS mass, sum(size ** 2) FILTER (size > 0) AS size_squares,
        sum(events) FILTER (size > 0) AS total, sum(events ** 2 / size) FILTER (size > 0) AS squares,
        bool_and(events = 0 OR events = size) AS is_binary
    FROM rates
    GROUP BY is_used, lacks
),
used AS (SELECT * FROM patterns WHERE is_used),
lost AS (
    SELECT
        place, sum(rows) AS rows, sum(zeros) AS zeros, sum(mass) AS mass, sum(total) AS total,
        sum(size_squares) AS size_squares, sum(squares) AS squares, bool_and(is_binary) AS is_binary
    FROM patterns, range({{ columns | length }}) AS places(place)
    WHERE lacks[place + 1]
    GROUP BY place
),
compared AS (
    SELECT
        place, lost.rows,
        used.total / used.mass AS kept,
        (used.total + lost.total) / (used.mass + lost.mass) AS mean,
        sqrt(greatest((used.squares + lost.squares) / (used.mass + lost.mass) - mean ** 2, 0)) AS spread,
        spread * sqrt(used.size_squares / used.mass ** 2 + lost.size_squares / lost.mass ** 2) AS error,
        CASE
            -- Rows with no size have no rate, so only this can show a bias.
            WHEN lost.mass IS NULL
                THEN if(used.zeros = 0 AND lost.zeros = lost.rows, lost.rows / used.rows, 0)
            -- Chance passes 3.5 standard errors in one study of 2,000.
            WHEN error = 0 OR abs(kept - lost.total / lost.mass) <= 3.5 * error THEN 0
            WHEN used.is_binary AND lost.is_binary THEN (kept - mean) / least(mean, 1 - mean)
            ELSE (kept - mean) / {% if size %} mean {% else %} spread {% endif %}
        END AS shift
    FROM used, lost
    WHERE used.rows >= 2 AND lost.rows >= 5  -- fewer may be one odd record
)
SELECT place, rows::BIGINT AS rows, shift FROM compared WHERE abs(shift) >= 0.02 ORDER BY abs(shift) DESC
