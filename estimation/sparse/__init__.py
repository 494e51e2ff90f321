"""The second stage: lasso and best subset on any risk -2 b'beta + beta' G beta."""
