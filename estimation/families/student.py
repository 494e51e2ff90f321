"""Student's t, with the variance taken where the hypothesis puts the mean (Wilson 1927):

    t(psi) = (estimate - psi) / sqrt(variance + skew (psi - estimate))

A few rows that happen to miss a long upper tail show both a low mean and a low variance, so the
plain interval would be too short on that side.
"""

from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
from scipy.special import stdtr, stdtrit

from manyarms.estimation.families.sampling import MeanErrors
from manyarms.estimation.numerics.arrays import Floats, Ints, divide

LEAST_VARIANCE = 0.6  # Tuned: skew is poorly known, so it may take no more than the rest off
ADDED_DF = 32  # of a baseline's variance, at most: part of it may rest on so few random draws


@dataclass(frozen=True)
class Singletons:
    """The levels of one row or cluster, and the errors of all the rows or clusters.

    Nothing averages out in such a level, so it must stand out among those errors to be flagged.
    """

    level: Ints = field(default_factory=lambda: np.empty(0, int))
    scale: Floats = field(default_factory=lambda: np.empty(0))  # of each one's noise
    errors: Floats = field(default_factory=lambda: np.empty(0))  # the others' sizes, sorted


@dataclass(frozen=True)
class StudentErrors(MeanErrors):
    """Estimates with Student's distribution, whose variance may grow with the true mean."""

    estimate: Floats
    sampling_variance: Floats
    df: Floats
    skew: Floats  # growth of the variance for each unit that the truth lies higher
    pooled_df: float = np.inf  # that all the residuals together have
    singletons: Singletons = field(default_factory=Singletons)

    @property
    def effect(self) -> Floats:
        """The estimates."""
        return self.estimate

    @property
    def variance(self) -> Floats:
        """The estimates' sampling variances."""
        return self.sampling_variance

    def variance_at(self, shift: Floats) -> Floats:
        """Give the variances that would hold if the truth lay `shift` above the estimates."""
        return np.maximum(self.variance + self.skew * shift, LEAST_VARIANCE * self.variance)

    def less(self, baseline: Floats, scale: Floats, added: Floats) -> Self:
        """Subtract a `baseline`, which turns each variance v into scale v + added.

        The degrees of freedom of that sum are Satterthwaite's (1946).
        """
        variance = scale * self.variance + added
        parts = (scale * self.variance) ** 2 / self.df + added**2 / min(self.pooled_df, ADDED_DF)
        return replace(
            self,
            estimate=self.estimate - baseline,
            sampling_variance=variance,
            df=np.minimum(divide(variance**2, parts, np.inf), self.df),
            skew=self.skew * (variance > 0),
        )

    def p_values(self) -> Floats:
        """Give the two-sided p-values of no effect, with the variance taken at no effect."""
        statistic = divide(np.abs(self.effect), np.sqrt(self.variance_at(-self.effect)))
        p, lone = 2 * stdtr(self.df, -statistic), self.singletons
        count, size = len(lone.errors), np.abs(self.effect[lone.level]) / lone.scale
        larger = count - np.searchsorted(lone.errors, size)
        p[lone.level] = np.maximum(p[lone.level], (larger + 1) / (count + 1))
        return p

    def interval(self, alpha: float) -> tuple[Floats, Floats]:
        """Give the ends of the effects that the test would not reject, in closed form."""
        square, lone = stdtrit(self.df, alpha / 2) ** 2, self.singletons
        growth = square * np.array([-self.skew, self.skew]) / 2
        reach = growth + np.sqrt(growth**2 + square * self.variance)
        reach = np.maximum(reach, np.sqrt(square * LEAST_VARIANCE * self.variance))
        if len(lone.level):
            place = int(np.ceil((1 - alpha) * (len(lone.errors) + 1))) - 1
            widest = lone.errors[min(place, len(lone.errors) - 1)]
            reach[:, lone.level] = np.maximum(reach[:, lone.level], widest * lone.scale)
        return self.effect - reach[0], self.effect + reach[1]
