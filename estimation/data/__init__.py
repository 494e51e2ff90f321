"""The encoding of screened records as arrays.

One part's rows come in as a data frame, and a `Sample` and its `Folds` go out. Open `preparation`
first, and `sample` for what the later stages work on.
"""
