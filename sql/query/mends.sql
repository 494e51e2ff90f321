-- What is put in place of `operand` where a query uses it as a type that it is not.
SELECT
    CAST(operand AS VARCHAR) AS text,
    CAST(CAST(operand AS VARCHAR) AS BIGINT) AS integer,
    CAST(CAST(operand AS VARCHAR) AS DOUBLE) AS number,
    CAST(operand AS BIGINT) AS count,
    getvariable(lookup)[enum_code(operand) + 1] AS code,
    (SELECT min(spelling_text) FROM query_table(lookup) WHERE spelling_date = operand) AS spelling,
    pi(operand) AS probe;  -- takes no argument, so its error names the operand's type
