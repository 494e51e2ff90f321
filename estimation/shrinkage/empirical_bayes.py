"""Empirical Bayes for levels (Morris 1983): fit the centres and the priors, and take posteriors.

Given a normal prior of variance v, the posterior mean is centre + v / (v + noise) (gap to centre).
"""

from dataclasses import dataclass, replace

import numpy as np

from manyarms.estimation.data.level_covariates import LevelCovariates
from manyarms.estimation.data.revision import Revision
from manyarms.estimation.data.sample import Sample
from manyarms.estimation.families.sampling import EventErrors
from manyarms.estimation.inference.baseline import Baseline
from manyarms.estimation.inference.levels import LevelErrors
from manyarms.estimation.inference.shared import Reference, split_dominant
from manyarms.estimation.inference.table import ALPHA
from manyarms.estimation.numerics.arrays import Floats, Ints
from manyarms.estimation.options import Options
from manyarms.estimation.shrinkage.centres import CentreModel, Centres
from manyarms.estimation.shrinkage.posterior import Posterior
from manyarms.estimation.shrinkage.priors import Priors, candidate_priors
from manyarms.estimation.shrinkage.scales import scale_for

# Of the fit, after which it hardly moves. The variances of slopes and parents are slow to settle.
ROUNDS, ROUNDS_WITH_VARIANCES, ROUNDS_WITH_MIXTURES = 2, 30, 4


@dataclass(frozen=True)
class Estimates:
    """Each is a true effect, plus noise of `variance`, plus `loadings` times shared errors."""

    effect: Floats  # (k,)
    variance: Floats  # (k,)
    # The variance if the level were as noisy as the others. Its own moves with its estimate
    # where outcomes are skewed, and as a weight would drag the centre to the quiet side.
    typical: Floats
    lasting: Floats  # the variance of an error that would recur, and so is shrunk as if true
    loadings: Floats  # (k, r)


@dataclass(frozen=True)
class FittedPrior:
    """The levels' centres and the priors round them, as learnt from the first so many `levels`."""

    centres: Centres
    priors: Priors
    by_covariates: float  # the share of the true effects' variance that they explain
    by_parent: float
    levels: int  # the first ones, from which it is learnt

    def posterior(self, estimates: Estimates) -> Posterior:
        """Give the posterior of some estimates, on which the priors are weighed afresh.

        Each level's centre was found without that level.
        """
        centres, priors = self.centres, self.priors
        gap = estimates.effect - centres.mean - centres.error
        noise = estimates.variance + centres.error_variance
        weight = priors.weigh(gap, noise + centres.variance, self.levels)[1]
        spread = priors.variance + centres.variance[:, None]
        reliability = spread / (spread + noise[:, None])
        means = centres.mean[:, None] + priors.shift + reliability * (gap[:, None] - priors.shift)
        # With reliability r, the lasting error adds r² of its variance, where the prior, which took
        # it for part of the effect, allowed (1 - r)². The difference is 2r - 1.
        lasting = np.maximum(2 * reliability - 1, 0) * estimates.lasting[:, None]
        return Posterior.merged(
            weight, means, reliability * noise[:, None] + lasting, priors.family
        )


def fit_prior(estimates: Estimates, known: LevelCovariates, revision: Revision) -> FittedPrior:
    """Fit the centres and weigh the priors. A revised level keeps the centre that it had."""
    effect, typical, count = estimates.effect, estimates.typical, revision.model_levels
    seen, noise = effect[:count], typical[:count]
    priors = candidate_priors(seen, noise)
    scatter = np.average((seen - np.median(seen)) ** 2, weights=1 / (noise + noise.mean()))
    start = max(float(scatter), noise.min()) / 2
    model = CentreModel.starting_from(start, known, estimates.loadings)
    weight, target = 1 / (typical + start), effect
    # Normal priors are cheap, and settle the variances. The mixtures then move the centres
    # towards where most levels lie, since they give a level that stands out little weight.
    rounds = [priors.normal] * (ROUNDS_WITH_VARIANCES if model.has_variances else ROUNDS)
    for current in rounds + [priors] * ROUNDS_WITH_MIXTURES:
        centres, model = model.fit(target, weight * revision.say)
        noise = estimates.variance + centres.variance + centres.error_variance
        probability, chance = current.weigh(effect - centres.mean - centres.error, noise, count)
        precision = chance / (typical[:, None] + current.variance)
        weight = precision.sum(axis=1)
        target = effect - precision @ current.shift / weight

    mixing = priors.mixing @ probability
    left = mixing @ (priors.variance + priors.shift**2) - (mixing @ priors.shift) ** 2
    total = float(left + centres.from_covariates + model.parent_variance)
    explained = centres.from_covariates / total, model.parent_variance / total
    plausible = (probability > 1e-20) | priors.is_normal
    return FittedPrior(centres.take(revision.earlier), priors.only(plausible), *explained, count)


@dataclass(frozen=True)
class Gaps:
    """The estimates less their centres, in a `unit` that makes one period's like another's."""

    gap: Floats
    centre: Floats
    noise: Floats
    common: float  # the variance of what all the centres share
    lasting: Floats
    unit: float


class EmpiricalBayes:
    """A prior fitted to all the levels. An error that moves them all alike is left out of it."""

    def __init__(
        self, sample: Sample, errors: LevelErrors, baseline: Baseline, options: Options
    ) -> None:
        known, share, shared = sample.level_covariates, sample.shares, errors.shared
        assert known is not None
        k, self._common, self._ranked = len(share), 0.0, sample.revision.is_current
        self._kept, apart = np.ones(k), baseline
        if options.from_parent:
            # Less their mean, siblings' true effects have this much of their spread left.
            siblings = Reference.of(share, known.parent)
            kept = (1 - siblings.pull) ** 2 + siblings.noise_of_others(np.ones(k))
            self._kept = np.sqrt(kept[sample.revision.earlier])
            values = (known.values - siblings.mean(known.values)) / self._kept[:, None]
            known = replace(known, values=values, parent=None)
        else:
            everyone = Reference.of(share)
            centre, pairing = everyone.mean(errors.own.effect), shared.pairing(everyone)
            apart = Baseline(centre, pairing, np.zeros(k), shared.against(everyone))
            if not isinstance(options.chosen_baseline, str):
                luck = float(share @ ((1 - pairing) * errors.own.variance))
                model = np.sum((share @ shared.loadings) ** 2)
                self._common = max(luck, 0) + model + errors.population_variance

        own = errors.own.less(apart.value, apart.scale, apart.added)
        self._offset, self._scale = apart.value - baseline.value, scale_for(own, errors.typical)
        # A test may change its scale from year to year, and its rows' spread shows that.
        self._unit = float(np.sqrt(errors.diagnostics["residual_variance"]) or 1)
        least, stretch = 1e-12 * float(sample.outcome.var()), self._kept**-2
        if isinstance(own, EventErrors):
            self._unit, least = 1.0, 1e-12 * min(float(np.median(self._scale.variance)), 1)
        typical = np.maximum(self._scale.typical, least) * stretch
        variance = np.maximum(self._scale.variance, least) * stretch
        loadings = apart.loadings * (self._scale.slope / self._kept)[:, None]
        dominant, rest = split_dominant(loadings, typical)
        other = (rest**2).sum(axis=1)
        self._estimates = Estimates(
            effect=self._scale.forward(own.effect) / self._kept,
            variance=variance * (1 - errors.lasting) + other,
            typical=typical + other,
            lasting=variance * errors.lasting,
            loadings=dominant,
        )
        self._prior, self.diagnostics = fit_prior(self._estimates, known, sample.revision), {}
        if options.level_covariates:
            self.diagnostics["explained_by_level_covariates"] = self._prior.by_covariates
        if known.parent is not None:
            self.diagnostics["explained_by_parent"] = self._prior.by_parent

    def posterior(self) -> Posterior:
        """Give the posterior on the variance-stabilising scale, as the other methods expect it."""
        return self._prior.posterior(self._estimates)

    def posterior_if(self, effect: Floats, rows: Floats) -> Posterior:
        """Give the posterior as if these effects came from this share of each level's `rows`."""
        stabilised = self._scale.forward(effect - self._offset) / self._kept
        estimates = replace(
            self._estimates,
            effect=np.where(rows > 1e-9, stabilised, self._estimates.effect),
            variance=self._estimates.variance / np.maximum(rows, 1e-9),
        )
        return self._prior.posterior(estimates)

    def gaps(self) -> Gaps:
        """Give each level's gap from its centre, and its noise, for linking periods."""
        estimates, centres, unit = self._estimates, self._prior.centres, self._unit
        return Gaps(
            gap=(estimates.effect - centres.mean - centres.error) / unit,
            centre=centres.mean / unit,
            noise=(estimates.variance + centres.error_variance) / unit**2,
            common=float(centres.variance.min()) / unit**2,
            lasting=estimates.lasting / unit**2,
            unit=unit,
        )

    def ranks(self, stabilised: Posterior) -> tuple[Ints, Ints]:
        """Give the ends of each level's likely ranks, among the levels that are current."""
        ranks = np.zeros((2, len(self._ranked)), int)
        ranked = self._as_effects(stabilised).take(np.flatnonzero(self._ranked))
        ranks[:, self._ranked] = ranked.rank_interval(ALPHA)
        return ranks[0], ranks[1]

    def from_baseline(self, stabilised: Posterior) -> Posterior:
        """Turn a posterior into one of effects from the baseline, with the baseline's error added.

        If a level is the baseline, its own effect has still to be taken off.
        """
        posterior = self._as_effects(stabilised)
        return replace(posterior, variances=posterior.variances + self._common)

    def _as_effects(self, stabilised: Posterior) -> Posterior:
        posterior = self._scale.back(stabilised.scaled(self._kept))
        return replace(posterior, means=posterior.means + self._offset[:, None])
