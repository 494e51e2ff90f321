-- DuckDB would otherwise keep each block that it reads or writes, up to most of the memory.
SET memory_limit = $limit;
