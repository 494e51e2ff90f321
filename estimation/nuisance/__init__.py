"""The nuisance models: of the outcome, the treatment, censoring and missing values.

A `Sample` comes in, and predictions and weights for its rows go out. For levels, open `refit` (the
outcome model) and then `balancing` (the weights). For vectors, open `vectors`.
"""
