-- Write the records, each with a digest of its values by which a run's figures find it again.
-- The two compressions save a seventh of the space, and double the time of every reading.
SET disabled_compression_methods = 'alprd,fsst';
CREATE TABLE snapshot.digested_records AS SELECT {{ columns | commas }}, {{ digest }} AS _row_digest FROM {{ records }};
CREATE TABLE snapshot.ledger AS SELECT {{ ledger }} AS json;
USE snapshot;
CREATE VIEW records AS SELECT * EXCLUDE (_row_digest) FROM digested_records;
USE memory;
DETACH snapshot;
