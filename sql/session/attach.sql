-- Open the file of a snapshot, to read it or to write it.
ATTACH {{ path }} AS snapshot (READ_ONLY {{ is_read_only }})
