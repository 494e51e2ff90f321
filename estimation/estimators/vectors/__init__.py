"""The estimators for a vector treatment: many on/off components or doses at once.

A `Part` comes in, and a table with a row for each component goes out. Open `partially_linear`
first. `average`, the default, corrects it for effects that vary, and `effects` makes the table.
"""
