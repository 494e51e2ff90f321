"""The demos, the tutorial and the template of a study file."""
