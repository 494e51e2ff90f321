-- The number of threads, each of which needs memory of its own.
SELECT current_setting('threads') AS threads
