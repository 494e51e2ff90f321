"""Bounds for a level that lacks far more outcomes than its case mix explains (Lee 2009).

Let q be the share of its people who would have had an outcome elsewhere, and have none. Those who
are left may then be the best 1 - q, or the worst. So its mean may be too high by the mean of the
top 1 - q of ordinary residuals, or too low by that of the bottom 1 - q. Where the outcome's scale
ends, as for a death, the missing ones are put at its ends instead (Manski 1990).
"""

from dataclasses import dataclass

import numpy as np

from manyarms.estimation.data.sample import Sample
from manyarms.estimation.families.sampling import Errors
from manyarms.estimation.numerics.arrays import Floats, thinned

MOST_RESIDUALS = 100_000  # which show their distribution closely enough


@dataclass(frozen=True)
class SelectionBounds:
    """How far each level's true mean may lie from its estimate, through who is missing."""

    below: Floats  # (k,)
    above: Floats  # (k,)

    @classmethod
    def of(
        cls, sample: Sample, residual: Floats, means: Floats, ends: tuple[float, float] | None
    ) -> "SelectionBounds | None":
        """Bound the levels' `means`, for an outcome that may have two `ends`."""
        if (share := sample.unexplained_missing) is None or not share.any():
            return None
        if ends is not None:
            return cls(
                share * np.maximum(means - ends[0], 0), share * np.maximum(ends[1] - means, 0)
            )
        ordinary = residual[share[sample.levels.code] == 0]
        ordinary = ordinary if len(ordinary) else residual
        ordinary = np.sort(ordinary[thinned(len(ordinary), MOST_RESIDUALS)])
        ordinary -= ordinary.mean()
        kept = np.maximum(np.round((1 - share) * len(ordinary)).astype(int), 1)
        best, worst = (np.cumsum(each)[kept - 1] / kept for each in (ordinary[::-1], ordinary))
        return cls(np.maximum(best, 0) * (share > 0), np.maximum(-worst, 0) * (share > 0))


@dataclass(frozen=True)
class SelectedErrors(Errors):
    """Errors whose intervals and tests hold anywhere within the bounds on who is missing."""

    own: Errors
    selection: SelectionBounds
    nearest: Errors  # measured from whatever within the bounds is nearest to each estimate

    @property
    def effect(self) -> Floats:
        """The estimates, which are of those who have an outcome."""
        return self.own.effect

    @property
    def variance(self) -> Floats:
        """The estimates' sampling variances, which the bounds leave as they are."""
        return self.own.variance

    def p_values(self) -> Floats:
        """Test no effect under the selection that would best explain each estimate."""
        is_within = (-self.selection.above < self.effect) & (self.effect < self.selection.below)
        return np.where(is_within, 1.0, self.nearest.p_values())

    def interval(self, alpha: float) -> tuple[Floats, Floats]:
        """Widen each interval by the bounds."""
        low, high = self.own.interval(alpha)
        return low - self.selection.below, high + self.selection.above
