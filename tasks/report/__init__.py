"""The report, the levels' own pages and the workbook.

A run's `Findings` come in, and files that need no network go out. Open `page` first for the report,
and `export` for the rest.
"""
