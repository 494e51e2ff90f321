"""The estimator's four stages, as tasks."""
