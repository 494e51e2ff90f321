"""Fit the centres and the priors in turn, and take each level's posterior."""

from dataclasses import dataclass

import numpy as np

from manyarms.estimation.arrays import Floats
from manyarms.estimation.data.traits import Traits
from manyarms.estimation.pooling.centres import CentreModel, Centres
from manyarms.estimation.pooling.posterior import Posterior
from manyarms.estimation.pooling.priors import Priors, candidate_priors

ROUNDS, ROUNDS_WITH_VARIANCES, ROUNDS_WITH_MIXTURES = 2, 30, 4


@dataclass(frozen=True)
class Estimates:
    """Each is a true effect, plus noise of `variance`, plus `loadings` times shared errors."""

    effect: Floats  # (k,)
    variance: Floats  # (k,)
    # The variance if the level were as noisy as the others. Its own moves with its estimate
    # where outcomes are skewed, and as a weight would drag the centre to the quiet side.
    typical: Floats
    # The variance of an error that would recur in new rows, and so is pooled as if it were true.
    lasting: Floats
    loadings: Floats  # (k, r)


@dataclass(frozen=True)
class Explained:
    """Shares of the true effects' variance."""

    covariates: float
    parent: float


@dataclass(frozen=True)
class Pooling:
    centres: Centres
    priors: Priors
    explained: Explained

    def posterior(self, estimates: Estimates) -> Posterior:
        """The priors are weighed afresh on these estimates. Each centre leaves its level out."""
        centres, priors = self.centres, self.priors
        gap = estimates.effect - centres.mean - centres.error
        noise = estimates.variance + centres.error_doubt
        weight = priors.weigh(gap, noise + centres.doubt)[1]
        spread = priors.variance + centres.doubt[:, None]
        trust = spread / (spread + noise[:, None])
        means = centres.mean[:, None] + priors.shift + trust * (gap[:, None] - priors.shift)
        variances = (
            trust * noise[:, None] + np.maximum(2 * trust - 1, 0) * estimates.lasting[:, None]
        )
        return Posterior.merged(weight, means, variances, priors.family)


def fit_pooling(estimates: Estimates, traits: Traits) -> Pooling:
    effect, typical = estimates.effect, estimates.typical
    priors = candidate_priors(effect, typical)
    scatter = np.average((effect - np.median(effect)) ** 2, weights=1 / (typical + typical.mean()))
    start = max(float(scatter), typical.min()) / 2
    model = CentreModel.starting_from(start, traits, estimates.loadings)
    weight, target = 1 / (typical + start), effect
    # Normal priors are cheap, and settle the variances. The mixtures then move the centres
    # towards where most levels lie, since they give a level that stands out little weight.
    rounds = [priors.normal] * (ROUNDS_WITH_VARIANCES if model.has_variances else ROUNDS)
    for current in rounds + [priors] * ROUNDS_WITH_MIXTURES:
        centres, model = model.fit(target, weight)
        noise = estimates.variance + centres.doubt + centres.error_doubt
        probability, chance = current.weigh(effect - centres.mean - centres.error, noise)
        precision = chance / (typical[:, None] + current.variance)
        weight = precision.sum(axis=1)
        target = effect - precision @ current.shift / weight

    mixing = priors.mixing @ probability
    left = mixing @ (priors.variance + priors.shift**2) - (mixing @ priors.shift) ** 2
    total = float(left + centres.from_covariates + model.parent_variance)
    explained = Explained(centres.from_covariates / total, model.parent_variance / total)
    plausible = (probability > 1e-20) | priors.is_normal
    return Pooling(centres, priors.only(plausible), explained)
