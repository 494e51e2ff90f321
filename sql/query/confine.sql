-- A study's query may read the tables it is given, and no file but those of the run's own scratch space.
SET allowed_directories = {{ folders }};
SET enable_external_access = false;
-- With one thread, a query that leaves an order open gives the same rows in every run.
SET threads = 1;
-- So that an error can be traced to the column that caused it.
SET errors_as_json = true;
