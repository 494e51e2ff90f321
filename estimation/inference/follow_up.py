"""Bounds for a level whose follow-up ends before the horizon (Manski 1990).

Its estimate assumes that its hazard ratio lasts. Its test assumes nothing about the later time:
the risk is at least what it was when follow-up ended, and may be anything above that.
"""

import numpy as np

from manyarms.estimation.families.sampling import InvertedTest, MeanErrors, Retested
from manyarms.estimation.numerics.arrays import Floats, Mask


class BoundedErrors(Retested):
    def __init__(self, own: MeanErrors, followed: Floats) -> None:
        """`followed` is the share of the cumulative hazard that each level was followed for."""
        assert isinstance(own, InvertedTest)
        super().__init__(own)
        self.followed = followed

    @property
    def variance(self) -> Floats:
        return self.own.variance

    def test(self, mean: Floats) -> tuple[Floats, Mask]:
        """For such a level: whether its risk had already passed `mean` when follow-up ended."""
        is_whole, rest = self.followed == 1, np.maximum(1 - mean, 0)
        carried = 1 - rest ** (1 / np.maximum(self.followed, 1e-9))
        p, above = self.own.test(np.where(is_whole, mean, carried))
        return np.where(is_whole | above, p, 1.0), above
