"""The estimators for one treatment with many levels, such as the school that a pupil attends.

A `Part` comes in, and a table with a row for each level goes out. Open `direct` first: it gives
each level's mean pseudo-outcome. `effects` then takes off the baseline, shrinks, and makes the
table.
"""
