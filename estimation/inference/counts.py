"""Mid-p tests and intervals for a count that may vary more than Poisson's. It may be zero."""

from dataclasses import dataclass, field, replace

import numpy as np
from scipy.special import betainc, ndtr, ndtri, stdtr

from manyarms.estimation.arrays import Floats
from manyarms.estimation.inference.binomial import NEARLY_NORMAL
from manyarms.estimation.inference.inversion import not_rejected

LEAST_DISPERSION = 1e-9  # which is Poisson's distribution, for any count that could occur


@dataclass(frozen=True)
class Counts:
    """Each level's mean is a negative binomial count of `events`, each worth `unit`:

    estimate = events * unit - origin,  variance = unit mean + dispersion mean^2 + added
    """

    events: Floats
    unit: Floats
    dispersion: Floats
    origin: Floats
    freedom: Floats | float = np.inf  # finite where the variance rests on few rows or clusters
    added: Floats = field(default_factory=lambda: np.zeros(1))

    @property
    def estimate(self) -> Floats:
        return self.events * self.unit - self.origin

    effect = estimate

    @property
    def inside(self) -> Floats:
        """The mean, taken half an event in from zero if there are none."""
        return np.maximum(self.events, 0.5) * self.unit

    @property
    def variance(self) -> Floats:
        return self.variance_at(self.inside)

    @property
    def std_error(self) -> Floats:
        return np.sqrt(self.variance)

    def variance_at(self, mean: Floats) -> Floats:
        return self.unit * mean + self.dispersion * mean**2 + self.added

    def around(self, baseline: Floats, scale: Floats, added: Floats) -> "Counts":
        """Measure from `baseline`. That scales the variance, and adds to it."""
        scale = np.maximum(scale, 1e-6)
        return replace(
            self,
            events=self.events / scale,
            unit=self.unit * scale,
            dispersion=self.dispersion * scale,
            origin=self.origin + baseline,
            added=added,
        )

    def shape_at(self, mean: Floats) -> Floats:
        return 1 / np.maximum(self.dispersion + self.added / mean**2, LEAST_DISPERSION)

    def chance_above(self, estimate: Floats | float) -> Floats:
        """P(more events than observed) + P(as many) / 2, if the truth were this."""
        mean = np.maximum(estimate + self.origin, 1e-12 * self.unit)
        expected, shape = mean / self.unit, self.shape_at(mean)
        share = expected / (expected + shape)
        at_least = np.where(self.events > 1e-9, betainc(self.events + 1e-12, shape, share), 1.0)
        return (at_least + betainc(self.events + 1, shape, share)) / 2

    def p_values(self) -> Floats:
        return self._test(np.zeros(1))[0]

    def interval(self, alpha: float) -> tuple[Floats, Floats]:
        """The effects that a test at level `alpha` would not reject."""
        seen = self.inside
        low, high = np.array([[-24.0], [-2.0]]), np.array([[1.0], [24.0]])
        ends = not_rejected(
            lambda at: self._test(seen * np.exp(at) - self.origin), alpha, low, high
        )
        lower, upper = seen * np.exp(ends) - self.origin
        return np.minimum(lower, self.effect), np.maximum(upper, self.effect)

    def _test(self, estimate: Floats) -> tuple[Floats, np.ndarray]:
        upper = self.chance_above(estimate)
        tail = np.minimum(upper, 1 - upper)
        # The negative binomial's frailty is a gamma. Costs have a longer tail, like a lognormal's.
        mean = np.maximum(estimate + self.origin, 1e-12 * self.unit)
        spread = np.log1p(np.maximum(self.dispersion, LEAST_DISPERSION))
        gap = np.log(np.maximum(self.events * self.unit / mean, 1))
        tail = np.maximum(tail, (gap > 0) * ndtr(-(gap + spread / 2) / np.sqrt(spread)))
        if np.any(self.freedom < NEARLY_NORMAL):
            tail = stdtr(self.freedom, ndtri(tail))
        return 2 * tail, upper < 0.5
