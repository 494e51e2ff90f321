"""Mid-p tests for a count that may vary more than Poisson's, and may be zero.

A level's mean is a negative binomial count of `events`, each worth `unit`:

    effect = events unit - origin,    variance = unit mean + dispersion mean^2 + added
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.special import betainc, gammaincinv, ndtr

from manyarms.estimation.families.links import LOG
from manyarms.estimation.families.sampling import EventErrors
from manyarms.estimation.numerics.arrays import Floats, Mask

LEAST_DISPERSION = 1e-9  # which is Poisson's distribution, for any count that could occur


@dataclass(frozen=True)
class CountErrors(EventErrors):
    events: Floats
    unit: Floats
    dispersion: Floats
    origin: Floats
    df: Floats | float = np.inf
    added: Floats | float = 0.0

    link = LOG

    @property
    def effect(self) -> Floats:
        return self.events * self.unit - self.origin

    @property
    def inside(self) -> Floats:
        return np.maximum(self.events, 0.5) * self.unit

    @property
    def variance(self) -> Floats:
        return self.unit * self.inside + self.dispersion * self.inside**2 + self.added

    def shape_at(self, mean: Floats) -> Floats:
        return 1 / np.maximum(self.dispersion + self.added / mean**2, LEAST_DISPERSION)

    def less(self, baseline: Floats, scale: Floats, added: Floats) -> Self:
        scale = np.maximum(scale, 1e-6)
        return replace(
            self,
            events=self.events / scale,
            unit=self.unit * scale,
            dispersion=self.dispersion * scale,
            origin=self.origin + baseline,
            added=added,
        )

    def median(self, share: Floats) -> float:
        """Skewed noise pulls the median down and not the mean, so smoothing stops at the mean."""
        least = -10 * float(np.max(np.abs(self.effect) + self.origin + self.std_error))
        most = max(super().median(share), float(share @ self.effect))
        return self.smoothed_median(share, least, most)

    def upper_tail(self, mean: Floats) -> Floats:
        mean = np.maximum(mean, 1e-12 * self.unit)
        expected, shape = mean / self.unit, self.shape_at(mean)
        share = expected / (expected + shape)
        at_least = np.where(self.events > 1e-9, betainc(self.events + 1e-12, shape, share), 1.0)
        return (at_least + betainc(self.events + 1, shape, share)) / 2

    def test(self, mean: Floats) -> tuple[Floats, Mask]:
        """The negative binomial's frailty is a gamma. Costs have a longer tail, so the upper one
        is at least that of a lognormal with the same dispersion."""
        upper, log_variance = self.upper_tail(mean), np.log1p(self.dispersion + LEAST_DISPERSION)
        gap = np.log(np.maximum(self.events / np.maximum(mean / self.unit, 1e-12), 1))
        lognormal = (gap > 0) * ndtr(-(gap + log_variance / 2) / np.sqrt(log_variance))
        tail = np.maximum(np.minimum(upper, 1 - upper), lognormal)
        return 2 * self.studentised(tail), upper < 0.5


def jeffreys_limit(alpha: float) -> float:
    """The lower limit of a Poisson mean with no events, where zero would have no logarithm."""
    return float(gammaincinv(0.5, alpha / 2))
