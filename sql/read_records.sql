SET enable_progress_bar = false;
SELECT * FROM records;
