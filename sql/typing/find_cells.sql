-- The cells whose `value` is true: how many there are, and the first with its line.
SELECT count(*) AS rows, min(line) AS line, min_by(left(text, 60), line) AS text FROM ({{ cells }}) WHERE value
