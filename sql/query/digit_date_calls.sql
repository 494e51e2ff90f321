-- What is put in place of a sum or a difference, of which `day` is a date written as digits.
SELECT
    digit_days_between(day, other, form) AS "between",
    digit_days_later(day, other, form) AS "+",
    digit_days_later(day, -other, form) AS "-";
