"""Bounds for a level whose follow-up ends before the horizon (Manski 1990).

Its estimate assumes that its hazard ratio lasts. Its test assumes nothing about the later time:
the risk is at least what it was when follow-up ended, and at most that and all who were
still at risk.
"""

import numpy as np

from manyarms.estimation.data.sample import Followed
from manyarms.estimation.families.sampling import InvertedTest, MeanErrors, Retested
from manyarms.estimation.numerics.arrays import Floats, Mask, divide


class BoundedErrors(Retested):
    """Errors whose tests assume nothing about the time after a level's follow-up has ended."""

    def __init__(self, own: MeanErrors, followed: Followed) -> None:
        assert isinstance(own, InvertedTest)
        super().__init__(own)
        self.followed = followed

    @property
    def variance(self) -> Floats:
        """The estimates' sampling variances, which the bounds leave as they are."""
        return self.own.variance

    def test(self, mean: Floats) -> tuple[Floats, Mask]:
        """Test a true risk, where some levels' follow-up ends early.

        Such a level rejects it only if its risk had already passed `mean` when follow-up ended, or
        could not reach it though all who were still at risk had the event.
        """
        is_whole, at_risk = self.followed.share == 1, self.followed.at_risk
        p, above = self.own.test(np.where(is_whole, mean, self._carried(mean)))
        short: Floats = np.ones(np.shape(p))
        if (at_risk[~is_whole] < 1).any():
            least = divide(mean - at_risk, 1 - at_risk)
            reached, passed = self.own.test(self._carried(np.maximum(least, 1e-12)))
            short = np.where(passed | (least <= 0), 1.0, reached)
        return np.where(is_whole | above, p, short), above

    def _carried(self, seen: Floats) -> Floats:
        """Give the estimate that would follow if this risk were seen before follow-up ended."""
        return 1 - np.maximum(1 - seen, 0) ** (1 / np.maximum(self.followed.share, 1e-9))
