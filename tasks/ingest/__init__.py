"""From sources to a snapshot: readers, column types, the query and the ledger."""
