"""The table's columns that come from a posterior, which with periods is that of them all."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from manyarms.estimation.estimators.levels.scales import Differences
from manyarms.estimation.inference.table import confine
from manyarms.estimation.numerics.arrays import Floats
from manyarms.estimation.shrinkage.empirical_bayes import EmpiricalBayes
from manyarms.estimation.shrinkage.posterior import Posterior

OWN_INTERVALS = ("effect_low", "effect_high", "likely_rank_low", "likely_rank_high")


@dataclass(frozen=True)
class Shrunken:
    """What turns a posterior into the table's columns. It holds nothing of the rows.

    Posteriors are on the variance-stabilising scale.
    """

    bayes: EmpiricalBayes
    scale: Differences
    bounds: tuple[float, float]  # of a mean
    other: Floats | None  # the fit that is reported as the effect, if this one is not

    def means(self, posterior: Posterior) -> Floats:
        """Give the posterior mean effects, on the study's scale."""
        return self.scale.effect(self.bayes.from_baseline(posterior))

    def columns(self, posterior: Posterior, more: Mapping[str, Floats]) -> dict[str, np.ndarray]:
        """Give the columns of shrunken effects, intervals and ranks, with any `more` effects."""
        scale, means = self.scale, self.means(posterior)
        low, high = scale.interval(self.bayes.from_baseline(posterior))
        if (selection := scale.baseline.selection) is not None:
            low = np.minimum(low, scale.forward(scale.back(low) - selection.below))
            high = scale.forward(scale.back(high) + selection.above)
        own = (low, high, *self.bayes.ranks(posterior))
        figures: dict[str, np.ndarray] = {"bayes": means, **more}
        figures["effect"] = means if self.other is None else self.other
        figures |= dict(zip(OWN_INTERVALS, own, strict=True))
        shown = confine(figures, *scale.limits(*self.bounds))
        moved = scale.centre + scale.back(shown["effect"])
        return shown | {"mean_outcome": np.clip(moved, *self.bounds)}
