"""Nuisance models: outcome regressions and treatment probabilities."""
