"""Empirical Bayes for levels: what each is given to pool, and its posterior from the baseline."""

from dataclasses import dataclass, replace

import numpy as np

from manyarms.estimation.arrays import Floats, Ints
from manyarms.estimation.data.sample import Sample
from manyarms.estimation.inference.shared import Reference, split_dominant
from manyarms.estimation.inference.table import ALPHA
from manyarms.estimation.levels.baseline import Baseline
from manyarms.estimation.levels.errors import errors_from
from manyarms.estimation.levels.scores import LevelScores
from manyarms.estimation.options import Options
from manyarms.estimation.pooling.fit import Estimates, fit_pooling
from manyarms.estimation.pooling.posterior import Posterior
from manyarms.estimation.pooling.scales import scale_for


@dataclass(frozen=True)
class Gaps:
    """The estimates less their centres, in a `unit` that makes one period's like another's."""

    gap: Floats
    centre: Floats
    noise: Floats
    doubt: float  # the variance of what all the centres share
    lasting: Floats
    unit: float


class Borrowing:
    """A prior fitted to all the levels. An error that moves them all alike is left out of it."""

    def __init__(
        self, sample: Sample, scores: LevelScores, baseline: Baseline, options: Options
    ) -> None:
        traits, share = sample.traits, sample.levels.sums(sample.weight) / len(sample.weight)
        assert traits is not None
        k, self._common = len(share), 0.0
        self.level = options.baseline_level(sample.levels.labels)
        self._kept, apart = np.ones(k), baseline
        if options.from_parent:
            # Less their mean, siblings' true effects have this much of their spread left.
            siblings = Reference.of(share, traits.parent)
            self._kept = np.sqrt((1 - siblings.pull) ** 2 + siblings.noise_of_others(np.ones(k)))
            values = (traits.values - siblings.mean(traits.values)) / self._kept[:, None]
            traits = replace(traits, values=values, parent=None)
        else:
            everyone, shared = Reference.of(share), scores.shared
            centre, pairing = everyone.mean(scores.estimate), shared.pairing(everyone)
            apart = Baseline(centre, pairing, np.zeros(k), shared.against(everyone))
            if not isinstance(options.chosen_baseline, str):
                luck = float(share @ ((1 - pairing) * scores.errors.variance))
                model = np.sum((share @ shared.loadings) ** 2)
                self._common = max(luck, 0) + model + scores.population_variance

        own = errors_from(replace(apart, loadings=np.empty((k, 0))), scores)
        self._offset, self._scale = apart.value - baseline.value, scale_for(own, scores.usual)
        # A test may change its scale from year to year, and its rows' spread shows that.
        spread = np.sqrt(scores.diagnostics["residual_variance"])
        self._unit = 1.0 if sample.outcome_type.has_events else float(spread or 1)
        least, stretch = 1e-12 * float(sample.outcome.var()), self._kept**-2
        if sample.outcome_type.has_events:
            least = 1e-12 * min(float(np.median(self._scale.variance)), 1)
        typical = np.maximum(self._scale.typical, least) * stretch
        variance = np.maximum(self._scale.variance, least) * stretch
        loadings = apart.loadings * (self._scale.slope / self._kept)[:, None]
        dominant, rest = split_dominant(loadings, typical)
        other = (rest**2).sum(axis=1)
        self._estimates = Estimates(
            effect=self._scale.forward(own.effect) / self._kept,
            variance=variance * (1 - scores.lasting) + other,
            typical=typical + other,
            lasting=variance * scores.lasting,
            loadings=dominant,
        )
        self._pooling = fit_pooling(self._estimates, traits)
        explained, self.diagnostics = self._pooling.explained, {}
        if options.level_covariates:
            self.diagnostics["explained_by_level_covariates"] = explained.covariates
        if traits.parent is not None:
            self.diagnostics["explained_by_parent"] = explained.parent

    def posterior(self) -> Posterior:
        """On the scale on which the levels are pooled, as is every posterior that is passed in."""
        return self._pooling.posterior(self._estimates)

    def posterior_if(self, effect: Floats, rows: Floats) -> Posterior:
        """If these `effect`s came from this share of each level's `rows`."""
        pooled = self._scale.forward(effect - self._offset) / self._kept
        estimates = replace(
            self._estimates,
            effect=np.where(rows > 1e-9, pooled, self._estimates.effect),
            variance=self._estimates.variance / np.maximum(rows, 1e-9),
        )
        return self._pooling.posterior(estimates)

    def gaps(self) -> Gaps:
        estimates, centres, unit = self._estimates, self._pooling.centres, self._unit
        return Gaps(
            gap=(estimates.effect - centres.mean - centres.error) / unit,
            centre=centres.mean / unit,
            noise=(estimates.variance + centres.error_doubt) / unit**2,
            doubt=float(centres.doubt.min()) / unit**2,
            lasting=estimates.lasting / unit**2,
            unit=unit,
        )

    def ranks(self, pooled: Posterior) -> tuple[Ints, Ints]:
        return self._as_effects(pooled).rank_interval(ALPHA)

    def from_baseline(self, pooled: Posterior) -> Posterior:
        """From the baseline's estimate. If a `level` is the baseline, its effect is still in."""
        posterior = self._as_effects(pooled)
        return replace(posterior, variances=posterior.variances + self._common)

    def _as_effects(self, pooled: Posterior) -> Posterior:
        posterior = self._scale.back(pooled.scaled(self._kept))
        return replace(posterior, means=posterior.means + self._offset[:, None])
