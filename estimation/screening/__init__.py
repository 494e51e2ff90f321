"""The rules about records, which run as SQL on any table that DuckDB can see.

`Records` come in, and either a plan of the parts to fit or one error goes out. Open `cleaning`
first: it mends the labels and finds the rows that are counted twice. `examination` then checks the
values and cuts the records into parts. `policy` says how each finding ends.
"""
