"""The study file and the demos."""
