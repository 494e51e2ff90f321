-- A study's query may read the tables it is given and nothing else.
SET python_enable_replacements = false;
SET temp_directory = '';
SET enable_external_access = false;
-- One thread keeps the order of the rows, which decides the folds, the same in every run.
SET threads = 1;
SET enable_progress_bar = false;
SET lock_configuration = true;
