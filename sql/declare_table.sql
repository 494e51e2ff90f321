-- A source as the query sees it. Its columns are cast where Arrow has no such type.
CREATE OR REPLACE VIEW {name} AS SELECT {columns} FROM {stored};
