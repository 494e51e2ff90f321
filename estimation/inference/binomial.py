"""Mid-p tests and intervals for a 0/1 outcome. They hold where events are few or none."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import betainc, expit, logit, ndtri, stdtr

from manyarms.estimation.arrays import Floats, Mask, divide
from manyarms.estimation.inference.inversion import not_rejected

FAR_TAIL = 0.01
NEARLY_NORMAL = 1000  # degrees of freedom


@dataclass(frozen=True)
class Rates:
    """Each level's weighted rate, taken as binomial, and the map from a rate to its estimate:

    estimate = expit(offset + slope logit(rate)) - origin
    """

    rate: Floats
    trials: Floats
    offset: Floats
    slope: Floats
    origin: Floats
    freedom: float = np.inf  # finite where `trials` rests on an estimated cluster correlation

    @property
    def estimate(self) -> Floats:
        return self.to_estimate(self.rate)

    @property
    def inside(self) -> Floats:
        """The mean, taken half an event in from the edge."""
        return self.to_estimate(self._rate_inside) + self.origin

    @property
    def variance(self) -> Floats:
        """Taken there too, so that it is never zero."""
        return self.variance_at(self._rate_inside)

    @property
    def _rate_inside(self) -> Floats:
        return (self.rate * self.trials + 0.5) / (self.trials + 1)

    def to_estimate(self, rate: Floats) -> Floats:
        return expit(self.offset + self.slope * logit(rate)) - self.origin

    def to_rate(self, estimate: Floats | float) -> Floats:
        return expit((logit(np.clip(estimate + self.origin, 0, 1)) - self.offset) / self.slope)

    def variance_at(self, rate: Floats) -> Floats:
        rate = np.clip(rate, 1e-9, 1 - 1e-9)
        mean = self.to_estimate(rate) + self.origin
        return (self.slope * mean * (1 - mean)) ** 2 / (rate * (1 - rate) * self.trials)

    def upper_tail(self, rate: Floats) -> Floats:
        """P(more events than observed) + P(as many) / 2, if this were the true rate."""
        events, rest = self.rate * self.trials, (1 - self.rate) * self.trials
        at_least = np.where(events > 1e-9, betainc(events + 1e-12, rest + 1, rate), 1.0)
        more = np.where(rest > 1e-9, betainc(events + 1, rest + 1e-12, rate), 0.0)
        return (at_least + more) / 2

    def chance_above(self, estimate: Floats | float) -> Floats:
        return self.upper_tail(self.to_rate(estimate))

    def around(self, baseline: Floats, scale: Floats, added: Floats) -> "BinomialErrors":
        """Measure from `baseline`. That scales the variance and adds to it, and so costs trials."""
        variance = self.variance_at((self.to_rate(baseline) + self.rate) / 2)
        trials = self.trials * variance / np.maximum(scale * variance + added, 1e-9 * variance)
        return BinomialErrors(replace(self, trials=trials, origin=self.origin + baseline))

    def test(self, rate: Floats) -> tuple[Floats, Mask]:
        """The two-sided p-value of this rate, and whether the observed one lies above it.

        The nearer tail is doubled, unless nothing as extreme could happen on the other side, as
        where even no events would be no surprise (Blaker's rule, for that case alone). The far
        tail, which decides the flags, is always doubled: mid-p is a little liberal there.
        """
        upper = self.upper_tail(rate)
        above, tail = upper < 0.5, np.minimum(upper, 1 - upper)
        if self.freedom < NEARLY_NORMAL:
            tail = stdtr(self.freedom, ndtri(tail))
        least_opposite = np.where(above, 1 - rate, rate) ** self.trials / 2
        return tail + np.where(least_opposite > tail, np.minimum(tail, FAR_TAIL), tail), above


@dataclass(frozen=True)
class BinomialErrors:
    rates: Rates  # with the baseline in its origin, so that its estimate is the effect

    @property
    def effect(self) -> Floats:
        return self.rates.estimate

    @property
    def std_error(self) -> Floats:
        return np.sqrt(self.rates.variance)

    def p_values(self) -> Floats:
        return self.rates.test(self.rates.to_rate(0.0))[0]

    def interval(self, alpha: float) -> tuple[Floats, Floats]:
        """The effects that a test at level `alpha` would not reject."""
        low, high = np.full((2, len(self.effect)), -30.0), np.full((2, len(self.effect)), 30.0)
        ends = not_rejected(lambda at: self.rates.test(expit(at)), alpha, low, high, steps=30)
        lower, upper = self.rates.to_estimate(expit(ends))
        return np.minimum(lower, self.effect), np.maximum(upper, self.effect)


def effective_trials(expected: Floats, variance: Floats, rows: Floats) -> Floats:
    """The size of the binomial that has this mean and variance.

    Unequal risks make a count steadier than a binomial of as many rows. A small level gets
    little credit for that, since one surprise there would count as many events.
    """
    return np.minimum(divide(expected * (1 - expected), variance, np.inf), rows * (1 + rows / 100))
