"""Empirical Bayes: a prior that is fitted to all the levels, and each level's posterior.

The levels' unshrunk effects and their errors come in, and a `Posterior` goes out. Open
`empirical_bayes` first. `periods` shrinks several periods together.
"""
