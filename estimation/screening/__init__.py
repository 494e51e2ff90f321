"""The rules about records, which run as SQL on any table that DuckDB can see.

`cleaning.clean` mends the labels and finds the rows that are counted twice. `examination.examine`
then checks the values, cuts the records into parts and gives the verdict. `policy` says how each
finding ends.
"""
