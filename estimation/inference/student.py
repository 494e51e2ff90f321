"""Tests and intervals for estimates whose errors follow Student's t."""

from dataclasses import dataclass, field

import numpy as np
from scipy.special import stdtr, stdtrit

from manyarms.estimation.arrays import Floats, Ints, divide

LEAST_VARIANCE = 0.6  # skew may take no more than the rest off the short side


@dataclass(frozen=True)
class StudentErrors:
    """`skew` moves the interval to the side on which the outcome would have more variance.

    A few rows that happen to miss a long upper tail show both a low mean and a low variance,
    so the variance is taken where the hypothesis puts the mean, as in Wilson's interval.
    Nothing averages out in a level of one row or cluster, so it must also stand out among those.
    """

    effect: Floats
    variance: Floats
    freedom: Floats
    skew: Floats
    lone: Ints = field(default_factory=lambda: np.empty(0, int))
    lone_scale: Floats = field(default_factory=lambda: np.empty(0))
    lone_errors: Floats = field(default_factory=lambda: np.empty(0))

    @property
    def std_error(self) -> Floats:
        return np.sqrt(self.variance)

    def take(self, which: Ints) -> "StudentErrors":
        """Some of the estimates, none of which is lone."""
        return StudentErrors(
            self.effect[which], self.variance[which], self.freedom[which], self.skew[which]
        )

    def p_values(self) -> Floats:
        statistic = divide(np.abs(self.effect), np.sqrt(self.variance_at(-self.effect)))
        p = 2 * stdtr(self.freedom, -statistic)
        count = len(self.lone_errors)
        size = np.abs(self.effect[self.lone]) / self.lone_scale
        larger = count - np.searchsorted(self.lone_errors, size)
        p[self.lone] = np.maximum(p[self.lone], (larger + 1) / (count + 1))
        return p

    def interval(self, alpha: float) -> tuple[Floats, Floats]:
        """The effects that a test at level `alpha` would not reject."""
        square = stdtrit(self.freedom, alpha / 2) ** 2
        growth = square * np.array([-self.skew, self.skew]) / 2
        reach = growth + np.sqrt(growth**2 + square * self.variance)
        reach = np.maximum(reach, np.sqrt(square * LEAST_VARIANCE * self.variance))
        if len(self.lone):
            place = int(np.ceil((1 - alpha) * (len(self.lone_errors) + 1))) - 1
            widest = self.lone_errors[min(place, len(self.lone_errors) - 1)]
            reach[:, self.lone] = np.maximum(reach[:, self.lone], widest * self.lone_scale)
        return self.effect - reach[0], self.effect + reach[1]

    def variance_at(self, shift: Floats) -> Floats:
        """If the truth lay this far above the estimate."""
        return np.maximum(self.variance + self.skew * shift, LEAST_VARIANCE * self.variance)
