"""The difference between two levels, without the error that they share.

Their own intervals need not be symmetric, so they are combined by the method of variance estimates
recovery (Zou and Donner 2008), which for two rates is Newcombe's interval.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import ndtri, stdtr, stdtrit

from manyarms.estimation.inference.shared import Reference, SharedError
from manyarms.estimation.inference.table import ALPHA
from manyarms.estimation.numerics.arrays import Floats, Ints, divide


@dataclass(frozen=True)
class Contrasts:
    """Of one fit's levels, before any baseline. It is pickled with a Result, so keep its path."""

    labels: list[str]
    reach: Floats  # (3, k) the 95% interval's reach below and above, and the standard error
    df: Floats  # (k,)
    shared: SharedError
    block: Ints  # (k,) levels that share one are measured from the same baseline

    def between(self, first: str, second: str, difference: float) -> pd.Series | None:
        """None if they are measured from different baselines."""
        a, b = self.labels.index(first), self.labels.index(second)
        if self.block[a] != self.block[b]:
            return None
        paired = (self._pairing(a, b) + self._pairing(b, a)) / 2
        model = float(np.sum((self.shared.loadings[a] - self.shared.loadings[b]) ** 2))
        return contrast(difference, np.sqrt(paired) * self.reach[:, [a, b]], self.df[[a, b]], model)

    def _pairing(self, level: int, other: int) -> float:
        return self.shared.pairing(Reference.of(1.0 * (np.arange(len(self.df)) == other)))[level]


def contrast(difference: float, reach: Floats, df: Floats, added: float = 0.0) -> pd.Series:
    """From two independent estimates' (3, 2) `reach`, and an `added` variance."""
    (below, above, error), normal = reach**2, ndtri(ALPHA / 2) ** 2 * added
    down, up = np.sqrt(below[0] + above[1] + normal), np.sqrt(above[0] + below[1] + normal)
    variance = error.sum() + added
    satterthwaite = min(float(divide(variance**2, np.sum(error**2 / df), np.inf)), 1e9)
    # So that it is under 0.05 just when the interval leaves out zero.
    statistic = stdtrit(satterthwaite, ALPHA / 2) * divide(
        abs(difference), down if difference > 0 else up
    )
    return pd.Series(
        {
            "difference": difference,
            "std_error": np.sqrt(variance),
            "ci_low": difference - down,
            "ci_high": difference + up,
            "p_value": 2 * stdtr(satterthwaite, statistic),
        }
    )
