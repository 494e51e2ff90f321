-- So that an error can be traced to the column that caused it.
SET errors_as_json = true;
