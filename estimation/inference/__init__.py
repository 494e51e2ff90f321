"""Variances, intervals, tests and flags.

Each row's influence on the estimates comes in, and the table's columns of inference go out. For a
level, open `levels` first. It takes the `sandwich` and the `model_error`, and has the family make a
sampling distribution of them. `baseline` measures that from the baseline, and `table` turns it into
`ci_low`, `ci_high` and `flag`. `sums` serves any weighted sum of those estimates.
"""
