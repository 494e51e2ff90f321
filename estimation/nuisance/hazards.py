"""Proportional hazards (Cox 1972), with a shrunken effect for each level.

Given Breslow's baseline they are a Poisson regression, so the two are fitted in turn.
"""

from dataclasses import dataclass, replace

import numpy as np

from manyarms.estimation.data.components import Components
from manyarms.estimation.data.sample import Sample
from manyarms.estimation.families.links import LOG
from manyarms.estimation.nuisance.basis import MOST_SQUARES, most_prognostic, product
from manyarms.estimation.nuisance.linear import WithinLoss, fit_linear
from manyarms.estimation.numerics.arrays import Floats, Ints, Mask, divide, group_sums

ROUNDS = 2  # of the baseline and the slopes, after which they hardly move
WIDEST = 6  # log hazard ratio, so that no one row makes up a risk set
EVENTS_PER_COLUMN = 10  # with fewer, the slopes would be noise (Peduzzi et al. 1995)


@dataclass(frozen=True)
class Hazard:
    relative: Floats  # (n,) from the row's covariates
    of_level: Floats  # (k,)
    times: Floats  # each distinct one, in order
    cumulative: Floats  # the baseline hazard up to and including each

    def by(self, times: Floats) -> Floats:
        return np.append(0, self.cumulative)[np.searchsorted(self.times, times, side="right")]


def fit_hazard(sample: Sample, level: Ints, time: Floats, ended: Mask) -> Hazard:
    """On the covariates, the squares of those that matter most, and a vector's components."""
    times, moment = np.unique(time, return_inverse=True)
    dense, weight = sample.covariates.dense, sample.weight
    curved = dense[:, most_prognostic(sample.covariates, sample.outcome)[1][:MOST_SQUARES]]
    dense = np.hstack([dense, 0.3 * (product(curved, curved, 9) - 1)])
    room, components = ended.sum() / EVENTS_PER_COLUMN - dense.shape[1], None
    if isinstance(sample.treatment, Components) and room >= len(sample.treatment.kept):
        components = sample.treatment.standardised()
    covariates = replace(sample.covariates, dense=dense if room >= 0 else dense[:, :0])
    relative: Floats = np.ones(len(time))
    of_level = np.ones(level.max() + 1)

    def baseline() -> Floats:
        at_risk = group_sums(moment, weight * relative * of_level[level])[::-1].cumsum()[::-1]
        return (group_sums(moment, weight * ended) / at_risk).cumsum()

    for _ in range(ROUNDS):
        exposure = baseline()[moment]
        loss = WithinLoss(divide(ended, exposure), weight * exposure, level, len(of_level), LOG)
        fit = fit_linear(covariates, loss, components=components)
        relative, of_level = np.exp(np.clip(fit.predictor, -WIDEST, WIDEST)), np.exp(fit.intercept)
    return Hazard(relative, of_level, times, baseline())
