"""Levels whose true effects are spread in different shapes."""

from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy.special import expit

from manyarms.estimation.numerics.arrays import Floats

# Each has a standard deviation of about 1.
TRUTHS: dict[str, Callable[[np.random.Generator, int], Floats]] = {
    "Normal": lambda rng, k: rng.normal(size=k),
    "Heavy-tailed": lambda rng, k: rng.standard_t(3, k) / np.sqrt(3),
    "Skewed": lambda rng, k: rng.exponential(size=k) - 1,
    "Sparse": lambda rng, k: (rng.random(k) < 0.1) * rng.normal(0, np.sqrt(10), k),
}


def records(truth: str, k: int, binary: bool, seed: int) -> tuple[pd.DataFrame, Floats]:
    """About 30 rows a level, or 60 of a 0/1 outcome, and each level's mean if everyone went."""
    rng = np.random.default_rng([seed, k, binary])
    level = np.repeat(np.arange(k), np.ceil(rng.gamma(3, 20 if binary else 10, k)).astype(int))
    x = rng.normal(size=len(level)) + 0.4 * rng.normal(size=k)[level]
    shift = TRUTHS[truth](rng, k)
    if binary:
        y = 1.0 * (rng.random(len(x)) < expit(0.6 * x - 1.5 + 0.4 * shift[level]))
        mean = expit(np.quantile(0.6 * x - 1.5, np.arange(0.5, 500) / 500) + 0.4 * shift[:, None])
        mean = mean.mean(axis=1)
    else:
        y = 0.6 * x + 0.25 * shift[level] + rng.normal(size=len(x))
        mean = 0.6 * x.mean() + 0.25 * shift
    return pd.DataFrame({"level": level, "x": x, "y": y}), mean
