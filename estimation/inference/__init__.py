"""Standard errors, intervals, q-values, flags and ranks, derived from the scores."""
