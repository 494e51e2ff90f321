"""One level's story, for its page, its exported file and the terminal. It names no other level.

A run's `Ratings` come in, and blocks of words, tables and pictures go out. Open `outline` first: it
lists the sections in order. tasks/report/pages.py turns the blocks into HTML.
"""
