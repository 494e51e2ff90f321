-- A study's query may read the tables it is given and nothing else.
SET enable_external_access = false;
-- One thread keeps the order of the rows, which decides the folds, the same in every run.
SET threads = 1;
