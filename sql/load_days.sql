-- A length of time, in days.
SELECT epoch(value) / 86400 AS value FROM durations;
