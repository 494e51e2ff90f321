"""Tests and intervals for a count or a rate, where ordinary levels differ by more than chance.

They differ normally on the link's scale, so a level of twice the usual rate is no odder than one
of half. A gap is split between that spread and the level's luck in the likeliest way.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri, stdtr

from manyarms.estimation.arrays import Floats, divide
from manyarms.estimation.inference.binomial import Rates
from manyarms.estimation.inference.counts import Counts
from manyarms.estimation.inference.inversion import not_rejected
from manyarms.estimation.models.links import Link

WIDEST = 24.0  # how far an interval may reach on the link's scale


@dataclass(frozen=True)
class Usual:
    link: Link
    spread: float  # a standard deviation on the link's scale
    freedom: float  # on which it rests


@dataclass(frozen=True)
class AmongUsual:
    own: Counts | Rates  # measured from the baseline
    usual: Usual

    @property
    def effect(self) -> Floats:
        return self.own.estimate

    @property
    def std_error(self) -> Floats:
        apart = self.usual.spread * self.usual.link.slope(self.own.inside)
        return np.sqrt(self.own.variance + apart**2)

    def p_values(self) -> Floats:
        return self._test(self.usual.link.score(self.own.origin))[0]

    def interval(self, alpha: float) -> tuple[Floats, Floats]:
        """The effects that a test at level `alpha` would not reject."""
        seen = self.usual.link.score(self.own.inside)
        low, high = seen - np.array([[WIDEST], [2]]), seen + np.array([[2], [WIDEST]])
        ends = not_rejected(self._test, alpha, low, high)
        lower, upper = self.usual.link.mean(ends) - self.own.origin
        return np.minimum(lower, self.effect), np.maximum(upper, self.effect)

    def _test(self, centre: Floats) -> tuple[Floats, np.ndarray]:
        """The p-value if ordinary levels lay round `centre`, and whether this one lies above it."""
        link, own, square = self.usual.link, self.own, self.usual.spread**2
        size, observed = link.slope(own.inside) / own.variance, self.effect + own.origin
        score = link.score(own.inside) + np.zeros_like(centre)
        for _ in range(12):
            mean = link.mean(score)
            pull = size * (observed - mean) - (score - centre) / square
            score += np.clip(pull / (size * link.slope(mean) + 1 / square), -3, 3)
        luck = -ndtri(np.clip(own.chance_above(link.mean(score) - own.origin), 1e-300, 1 - 1e-16))
        apart = (score - centre) / self.usual.spread
        total = luck * np.abs(luck) + apart * np.abs(apart)
        # Satterthwaite: only the part that is put down to the spread shares in its doubt.
        share = divide(apart**2, luck**2 + apart**2)
        freedom = 1 / (share**2 / self.usual.freedom + 1 / own.freedom + 1e-9)
        return 2 * stdtr(freedom, -np.sqrt(np.abs(total))), total > 0
