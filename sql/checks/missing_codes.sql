-- Values at either end of a column that stand for missing, such as -999, or -1 among counts.
-- Up to three may stand together. `value_counts` has each value of each column, with its rows.
WITH ends AS (
    SELECT
        place, side, count(*) AS different, min(side * value) AS farthest,
        max_by({'value': value, 'rows': rows}, side * value, 13) AS nearest
    FROM {{ value_counts }}, (VALUES (-1), (1)) AS sides(side)
    GROUP BY place, side
),
splits AS (
    SELECT
        place, side, different - taken AS others,
        [each.value FOR each IN nearest[:taken]] AS codes,
        [each.rows FOR each IN nearest[:taken]] AS times,
        nearest[taken + 1].value AS neighbour, nearest[taken + 1].rows AS neighbours,
        abs(nearest[taken].value - neighbour) AS gap,
        neighbour > 0 AND nearest[taken].rows < neighbours AND gap = nearest[taken + 2].value - neighbour AS tapers,
        side * neighbour - farthest AS range,
        abs(nearest[-1].value - neighbour) / (len(nearest) - taken - 1) AS step,
        list_bool_and([
            regexp_full_match(printf('%.7g', abs(code)), '9*9[6-9](\.9+)?|9(\.9+)?|8{2,}|7{2,}')
            FOR code IN codes
        ]) AS are_nines,
        side = -1 AND list_bool_and([code < 0 AND code = floor(code) FOR code IN codes]) AS are_negative
    FROM ends, range(1, 4) AS counts(taken)
    WHERE different >= taken + 2
)
SELECT place, max_by(codes, len(codes)) AS codes, max(list_sum(times))::BIGINT AS rows
FROM splits
WHERE
{% if are_labels %}
    are_nines AND abs(codes[-1]) > greatest(3 * abs(neighbour), 10)
    OR are_negative AND others >= 3 AND (neighbour > 0 OR neighbour = 0 AND gap > 1)
{% else %}
    -- Nines that lie farther from the rest than the rest's whole range, however few they are.
    are_nines AND gap > range AND gap >= 3 * step
        AND (list_sum(times) >= 3 OR abs(codes[-1]) > 90 AND gap > 10 * step AND others >= 5)
    -- Nines that are piled up, a clear step beyond the rest.
    OR are_nines AND gap >= 3 * step AND list_max(times) >= greatest(5, if(gap >= 5 * step, 1, 2) * neighbours)
    -- Any negative number that is piled up far below the rest.
    OR are_negative AND list_min(times) >= 5 AND gap > range / 2 AND gap >= 3 * step
    -- Negative numbers below counts or amounts, unless they taper off as a scale's own tail does.
    OR are_negative AND neighbour >= 0 AND list_max(times) >= 3 AND (
        gap >= 3 * step
        OR NOT tapers AND others >= 6 AND range > 2 * -codes[1] AND 3 * times[1] >= list_max(times)
            AND (len(codes) > 1 OR 10 * times[1] >= neighbours OR step < 1)
    )
{% endif %}
GROUP BY place, side
ORDER BY place, side
