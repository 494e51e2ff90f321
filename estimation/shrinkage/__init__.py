"""Empirical Bayes: a prior fitted to all the levels, and each level's posterior."""
