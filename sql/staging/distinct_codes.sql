-- The codes that a column uses, as they are stored and as they are shown.
SELECT code, {{ text }} AS text FROM (SELECT DISTINCT {{ value }} AS code FROM {{ table }}) WHERE text IS NOT NULL
