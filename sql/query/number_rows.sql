-- A table of a join, with a number for each row. The query's own table takes the place of `side`.
SELECT *, row_number() OVER () AS row FROM side;
