"""Fit the centres and the priors in turn, and take each level's posterior.

Given a normal prior of variance v, that is centre + v / (v + noise) (estimate - centre).
"""

from dataclasses import dataclass

import numpy as np

from manyarms.estimation.data.level_covariates import LevelCovariates
from manyarms.estimation.numerics.arrays import Floats
from manyarms.estimation.shrinkage.centres import CentreModel, Centres
from manyarms.estimation.shrinkage.posterior import Posterior
from manyarms.estimation.shrinkage.priors import Priors, candidate_priors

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
    # The variance of an error that would recur in new rows, and so is shrunk as if it were true.
    lasting: Floats
    loadings: Floats  # (k, r)


@dataclass(frozen=True)
class FittedPrior:
    centres: Centres
    priors: Priors
    by_covariates: float  # the share of the true effects' variance that they explain
    by_parent: float

    def posterior(self, estimates: Estimates) -> Posterior:
        """The priors are weighed afresh on these estimates. Each centre leaves its level out."""
        centres, priors = self.centres, self.priors
        gap = estimates.effect - centres.mean - centres.error
        noise = estimates.variance + centres.error_variance
        weight = priors.weigh(gap, noise + centres.variance)[1]
        spread = priors.variance + centres.variance[:, None]
        reliability = spread / (spread + noise[:, None])
        means = centres.mean[:, None] + priors.shift + reliability * (gap[:, None] - priors.shift)
        variances = reliability * noise[:, None]
        variances += np.maximum(2 * reliability - 1, 0) * estimates.lasting[:, None]
        return Posterior.merged(weight, means, variances, priors.family)


def fit_prior(estimates: Estimates, known: LevelCovariates) -> FittedPrior:
    effect, typical = estimates.effect, estimates.typical
    priors = candidate_priors(effect, typical)
    scatter = np.average((effect - np.median(effect)) ** 2, weights=1 / (typical + typical.mean()))
    start = max(float(scatter), typical.min()) / 2
    model = CentreModel.starting_from(start, known, estimates.loadings)
    weight, target = 1 / (typical + start), effect
    # Normal priors are cheap, and settle the variances. The mixtures then move the centres
    # towards where most levels lie, since they give a level that stands out little weight.
    rounds = [priors.normal] * (ROUNDS_WITH_VARIANCES if model.has_variances else ROUNDS)
    for current in rounds + [priors] * ROUNDS_WITH_MIXTURES:
        centres, model = model.fit(target, weight)
        noise = estimates.variance + centres.variance + centres.error_variance
        probability, chance = current.weigh(effect - centres.mean - centres.error, noise)
        precision = chance / (typical[:, None] + current.variance)
        weight = precision.sum(axis=1)
        target = effect - precision @ current.shift / weight

    mixing = priors.mixing @ probability
    left = mixing @ (priors.variance + priors.shift**2) - (mixing @ priors.shift) ** 2
    total = float(left + centres.from_covariates + model.parent_variance)
    explained = centres.from_covariates / total, model.parent_variance / total
    plausible = (probability > 1e-20) | priors.is_normal
    return FittedPrior(centres, priors.only(plausible), *explained)
