"""Which covariates make a level's people look better or worse off than everyone.

The prognosis is approximated by a sum of one function for each covariate (Hastie and Tibshirani
1986): its least squares slope, and then a step function. What interactions add is left over.
"""

import numpy as np
import pandas as pd

from manyarms.estimation.data.sample import Sample
from manyarms.estimation.nuisance.refit import Refit
from manyarms.estimation.numerics.arrays import Floats, Ints, group_sums, thinned
from manyarms.estimation.numerics.matrices import summing_matrix

ROWS_FOR_CURVES, BACKFITS = 20_000, 3  # the prognosis has no noise, so few of either will do
STEPS, STEPS_IN_A_DEVIATION = 32, 4  # which cover four standard deviations on each side
LEAST_CURVE = 0.02  # of the prognosis's spread; a flatter one is not worth a pass over the rows


def covariate_parts(sample: Sample, model: Refit) -> pd.DataFrame:
    """(k, covariates): each function's mean over everyone, less its mean in the level."""
    covariates, levels, projection = sample.covariates, sample.levels, model.projection
    names, k = list(dict.fromkeys(covariates.names)), len(levels.labels)
    parts = pd.DataFrame(0.0, levels.labels, names)
    if projection.covariates.empty:
        return parts
    fit, p = projection.fit(model.prognosis[:, None], plain=True), covariates.dense.shape[1]
    means = summing_matrix(levels.code, levels.shares_within(sample.weight), k)
    each = list((means @ covariates.dense * fit.slopes[:p, 0]).T)
    absorbed = zip(projection.absorber.parts(fit.effects)[1:], covariates.categories, strict=True)
    each += [means @ effects[codes, 0] for effects, codes in absorbed]
    rows = thinned(len(sample.weight), ROWS_FOR_CURVES)
    left = model.prognosis[rows] - projection.predict(fit, rows)[:, 0]
    least = LEAST_CURVE * model.prognosis[rows].std()
    for j, curve in _curves(sample, rows, left, least).items():
        each[j] = each[j] + means @ curve[_steps(covariates.dense[:, j])]
    gaps = pd.DataFrame(
        [sample.shares @ its - its for its in each], covariates.names, levels.labels
    )
    return gaps.groupby(level=0, sort=False).sum().T


def _curves(sample: Sample, rows: slice, left: Floats, least: float) -> dict[int, Floats]:
    """By backfitting. Only those that spread more than `least` are returned."""
    dense, weight = sample.covariates.dense[rows], sample.weight[rows]
    left = left - np.average(left, weights=weight)
    columns = np.flatnonzero(sample.covariates.continuous & (left.std() > least))
    steps = {int(j): _steps(dense[:, j]) for j in columns}
    curves = {j: np.zeros(STEPS) for j in steps}
    for _ in range(BACKFITS):
        for j, step in steps.items():
            change = group_sums(step, weight * left, STEPS) / (group_sums(step, weight, STEPS) + 1)
            curves[j], left = curves[j] + change, left - change[step]
    return {j: curve for j, curve in curves.items() if curve[steps[j]].std() > least}


def _steps(values: Floats) -> Ints:
    return np.clip(values * STEPS_IN_A_DEVIATION + STEPS / 2, 0, STEPS - 1).astype(np.int8)
