-- One label, in the form in which the rules on labels take them.
SELECT 0 AS place, {{ label }} AS label, 1 AS rows
