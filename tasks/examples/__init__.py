"""The demos, the tutorial and the template of a study file.

A name or a path comes in, and a study with its records goes out. Open `demos` first.
"""
