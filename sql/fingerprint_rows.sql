-- The same for two files that hold the same rows, in any order.
SELECT sum(row) AS fingerprint, count(DISTINCT row) AS different
FROM (SELECT hash(*COLUMNS(*)) AS row FROM records);
