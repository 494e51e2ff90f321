-- Give a name to what a statement selects, as a table or as a view.
CREATE OR REPLACE {{ kind }} {{ name }} AS {{ select }}
