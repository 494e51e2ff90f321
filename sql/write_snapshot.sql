SET enable_progress_bar = false;
-- Each record is kept with a digest of its values, by which a run's workings find it again.
-- The two compressions save a seventh of the space, and double the time of every reading.
SET disabled_compression_methods = 'alprd,fsst';
CREATE TABLE digested_records AS SELECT * FROM incoming;
CREATE VIEW records AS SELECT * EXCLUDE (_row_digest) FROM digested_records;
CREATE TABLE ledger AS SELECT $ledger::VARCHAR AS json;
