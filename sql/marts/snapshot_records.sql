-- A snapshot's records, each with its place.
SELECT *, rowid AS _row FROM snapshot.digested_records
