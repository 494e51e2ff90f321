-- A snapshot of an earlier version has no digests, so each row's place stands for one.
SELECT *, rowid::UBIGINT AS _row_digest FROM records;
