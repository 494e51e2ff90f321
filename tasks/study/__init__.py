"""The study file: its settings, and how it is read.

A TOML file comes in, and a checked `Study` goes out. All of it is in `settings`.
"""
