"""Mid-p binomial tests, which hold where events are few or none.

A level's weighted rate is taken as binomial in `trials`, and mapped to its estimate:

    effect = expit(offset + slope logit(rate)) - origin
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.special import betainc, expit, logit

from manyarms.estimation.families.links import LOGIT
from manyarms.estimation.families.sampling import EventErrors
from manyarms.estimation.numerics.arrays import Floats, Mask

FAR_TAIL = 0.01  # Tuned: beyond it a tail is always doubled, as mid-p is a little liberal there


@dataclass(frozen=True)
class BinomialErrors(EventErrors):
    rate: Floats
    trials: Floats
    offset: Floats
    slope: Floats
    origin: Floats
    df: float = np.inf

    link = LOGIT

    @property
    def effect(self) -> Floats:
        return self.to_mean(self.rate) - self.origin

    @property
    def inside(self) -> Floats:
        return self.to_mean(self._rate_inside)

    @property
    def variance(self) -> Floats:
        return self._variance_at(self._rate_inside)

    def to_mean(self, rate: Floats) -> Floats:
        return expit(self.offset + self.slope * logit(rate))

    def to_rate(self, mean: Floats) -> Floats:
        return expit((logit(np.clip(mean, 0, 1)) - self.offset) / self.slope)

    def less(self, baseline: Floats, scale: Floats, added: Floats) -> Self:
        """More variance is fewer trials. It is matched halfway from the baseline to the rate."""
        variance = self._variance_at((self.to_rate(baseline + self.origin) + self.rate) / 2)
        trials = self.trials * variance / np.maximum(scale * variance + added, 1e-9 * variance)
        return replace(self, trials=trials, origin=self.origin + baseline)

    def median(self, share: Floats) -> float:
        return self.smoothed_median(share, -1.0, 1.0)

    def upper_tail(self, mean: Floats) -> Floats:
        events, rest = self.rate * self.trials, (1 - self.rate) * self.trials
        rate = self.to_rate(mean)
        at_least = np.where(events > 1e-9, betainc(events + 1e-12, rest + 1, rate), 1.0)
        more = np.where(rest > 1e-9, betainc(events + 1, rest + 1e-12, rate), 0.0)
        return (at_least + more) / 2

    def test(self, mean: Floats) -> tuple[Floats, Mask]:
        """The nearer tail is doubled, unless nothing as extreme could happen on the other side, as
        where even no events would be no surprise (Blaker's (2000) rule, for that case alone)."""
        upper, rate = self.upper_tail(mean), self.to_rate(mean)
        above, tail = upper < 0.5, self.studentised(np.minimum(upper, 1 - upper))
        least_opposite = np.where(above, 1 - rate, rate) ** self.trials / 2
        return tail + np.where(least_opposite > tail, np.minimum(tail, FAR_TAIL), tail), above

    @property
    def _rate_inside(self) -> Floats:
        return (self.rate * self.trials + 0.5) / (self.trials + 1)

    def _variance_at(self, rate: Floats) -> Floats:
        rate = np.clip(rate, 1e-9, 1 - 1e-9)
        mean = self.to_mean(rate)
        return (self.slope * mean * (1 - mean)) ** 2 / (rate * (1 - rate) * self.trials)
