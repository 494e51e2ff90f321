SET enable_progress_bar = false;
CREATE TABLE records AS SELECT * FROM incoming;
CREATE TABLE ledger AS SELECT $ledger::VARCHAR AS json;
