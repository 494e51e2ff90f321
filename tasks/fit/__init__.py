"""The estimator's four stages, as tasks that save their results so that a run can resume.

A `Job` for each part comes in, and each group's result goes out. Open `stages` first.
"""
