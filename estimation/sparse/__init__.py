"""The second stage: the lasso and best subset, on any risk -2 b'beta + beta'G beta.

`Risks` for each fold come in, and a tuned `Fit` goes out. Open `risk` first, and then `tuning`.
"""
