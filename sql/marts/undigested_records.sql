-- The records of a snapshot that has no digests, in which each row's place stands for one.
SELECT *, rowid::UBIGINT AS _row_digest, rowid AS _row FROM snapshot.records
