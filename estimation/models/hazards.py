"""Proportional hazards, with a shrunken effect for each level, fitted as Poisson's regression."""

from dataclasses import dataclass, replace

import numpy as np

from manyarms.estimation.arrays import Floats, Ints, Mask, divide, group_sums
from manyarms.estimation.data.components import Components
from manyarms.estimation.data.covariates import Covariates
from manyarms.estimation.data.sample import Sample
from manyarms.estimation.matrices import Matrix
from manyarms.estimation.models.linear import fit_linear
from manyarms.estimation.models.links import LOG
from manyarms.estimation.models.within import WithinLoss

MOST_SQUARES = 10
EVENTS_PER_COLUMN = 10  # with fewer, the slopes would be noise


@dataclass(frozen=True)
class Hazard:
    relative: Floats  # (n,) from the row's covariates
    of_level: Floats  # (k,)
    times: Floats  # each distinct one, in order
    cumulative: Floats  # the baseline hazard up to and including each

    def by(self, times: Floats) -> Floats:
        return np.append(0, self.cumulative)[np.searchsorted(self.times, times, side="right")]


@dataclass(frozen=True)
class Predictors:
    covariates: Covariates  # with the squares of those that matter most
    components: Matrix | None  # of a vector

    @property
    def width(self) -> int:
        more = 0 if self.components is None else self.components.shape[1]
        return self.covariates.dense.shape[1] + more


def hazard_predictors(sample: Sample) -> Predictors:
    dense = sample.covariates.dense
    strongest = np.argsort(-np.abs((sample.outcome - sample.outcome.mean()) @ dense))
    curved = strongest[sample.covariates.continuous[strongest]][:MOST_SQUARES]
    columns = [dense, 0.3 * (np.minimum(dense[:, curved] ** 2, 9) - 1)]
    is_vector = isinstance(sample.treatment, Components)
    components = sample.components.standardised() if is_vector else None
    return Predictors(replace(sample.covariates, dense=np.hstack(columns)), components)


def fit_hazard(
    predictors: Predictors, level: Ints, time: Floats, ended: Mask, weight: Floats
) -> Hazard:
    """Take Breslow's baseline and the slopes in turn, which leads to Cox's estimate."""
    times, moment = np.unique(time, return_inverse=True)
    covariates, components = predictors.covariates, predictors.components
    if ended.sum() < EVENTS_PER_COLUMN * predictors.width:
        components = None
        if ended.sum() < EVENTS_PER_COLUMN * covariates.dense.shape[1]:
            covariates = replace(covariates, dense=covariates.dense[:, :0])
    relative: Floats = np.ones(len(time))
    of_level = np.ones(level.max() + 1)

    def baseline() -> Floats:
        at_risk = group_sums(moment, weight * relative * of_level[level])[::-1].cumsum()[::-1]
        return (group_sums(moment, weight * ended) / at_risk).cumsum()

    for _ in range(2):
        exposure = baseline()[moment]
        loss = WithinLoss(divide(ended, exposure), weight * exposure, level, len(of_level), LOG)
        fit = fit_linear(covariates, loss, components=components)
        relative, of_level = LOG.mean(np.clip(fit.score, -6, 6)), np.exp(fit.intercept)
    return Hazard(relative, of_level, times, baseline())
