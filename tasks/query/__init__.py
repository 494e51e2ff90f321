"""A study's own query: its casts, its account of lost rows, and its running.

The staged sources and the query's text come in, and one staged table goes out. Open `run` first.
"""
