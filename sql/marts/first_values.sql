-- The greatest of each column's first values, which mostly shows what it cannot be.
SELECT [{% for column in columns %} max({{ column }})::DOUBLE, {% endfor %}] AS values
FROM (SELECT {{ columns | commas }} FROM {{ records }} LIMIT 2048)
