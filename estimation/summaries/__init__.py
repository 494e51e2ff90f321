"""The tables that are made from the levels' figures, once the fits of a study have met.

Each fit's result comes in, and goes out with its parents, subgroups, bands and evidence of
fairness. Open `assembly` first. `composite` alone reaches across the groups of `by`.
"""
