"""A study's query: checked, mended where types clash, accounted for, and run."""
