-- Arithmetic on dates that are written as eight digits. Other numbers are left to plain arithmetic.
CREATE OR REPLACE MACRO digit_day(digits, form) AS
    CASE WHEN digits > 1000000 THEN try_strptime(printf('%08d', digits::BIGINT), form)::DATE END;

CREATE OR REPLACE MACRO digit_days_between(later, earlier, form) AS
    coalesce(digit_day(later, form) - digit_day(earlier, form), later - earlier);

-- Whoever adds 10000 means a year.
CREATE OR REPLACE MACRO digit_days_later(digits, days, form) AS coalesce(
    CASE WHEN abs(days) < 10000 AND days % 1 = 0
        THEN strftime(digit_day(digits, form) + days::INTEGER, form)::BIGINT
    END,
    digits + days
);
