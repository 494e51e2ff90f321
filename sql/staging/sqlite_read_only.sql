-- SQLite. A study's query may only read.
PRAGMA query_only = ON;
