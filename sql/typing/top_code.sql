-- The number that stands for a top code such as "> 89", if there is one such code and no number passes it.
SELECT max(top) AS top
FROM (SELECT top_code(tidy(text)) AS top, number(text, {{ mark }}) AS number FROM (SELECT DISTINCT text FROM ({{ cells }})))
HAVING count(DISTINCT top) = 1 AND max(top) >= max(number)
