"""Which covariates make a level's people look better or worse off than everyone.

The prognosis is approximated by a sum of one function for each covariate (Hastie and Tibshirani
1986): its least squares slope, and then a step function. What interactions add is left over.
"""

import numpy as np
import pandas as pd

from manyarms.estimation.data.sample import Sample
from manyarms.estimation.nuisance.refit import Refit
from manyarms.estimation.numerics.arrays import Floats, Ints, group_sums, row_blocks, thinned
from manyarms.estimation.numerics.matrices import summing_matrix
from manyarms.estimation.numerics.threads import SHARES, in_threads

ROWS_FOR_CURVES, BACKFITS = 8_000, 2  # the prognosis has no noise, so few of either will do
STEPS, STEPS_IN_A_DEVIATION = 32, 4  # which cover four standard deviations on each side
LEAST_CURVE = 0.03  # of the prognosis's spread; a flatter one is not worth a pass over the rows


def covariate_parts(sample: Sample, model: Refit) -> pd.DataFrame:
    """Give each covariate's part in the prognosis, as everyone's mean less each level's."""
    covariates, levels, projection = sample.covariates, sample.levels, model.projection
    names, k = list(dict.fromkeys(covariates.names)), len(levels.labels)
    if projection.covariates.empty:
        return pd.DataFrame(0.0, levels.labels, names)
    fit, (n, p) = projection.fit(model.prognosis[:, None], plain=True), covariates.dense.shape
    rows = thinned(n, ROWS_FOR_CURVES)
    left = model.prognosis[rows] - projection.predict(fit, rows)[:, 0]
    curved, curves = _curves(sample, rows, left, LEAST_CURVE * model.prognosis[rows].std())

    def of_share(share: int) -> Floats:
        sums = np.zeros((k, p))
        for block in list(row_blocks(n, p, 100_000 + k * p))[share::SHARES]:
            values, means = (
                covariates.dense[block],
                summing_matrix(levels.code[block], sample.within[block], k),
            )
            sums += means @ values * fit.slopes[:p, 0]
            sums[:, curved] += means @ curves.take(
                _steps(values[:, curved]) + STEPS * np.arange(len(curved))
            )
        return sums

    absorbed = zip(projection.absorber.parts(fit.effects)[1:], covariates.categories, strict=True)
    dense = np.sum(in_threads(of_share, range(SHARES), n * p), axis=0)
    each = np.column_stack([dense, *(sample.level_means(its[codes, 0]) for its, codes in absorbed)])
    of_name = np.array(covariates.names)[:, None] == names
    return pd.DataFrame((sample.shares @ each - each) @ of_name, levels.labels, names)


def _curves(sample: Sample, rows: slice, left: Floats, least: float) -> tuple[Ints, Floats]:
    """Fit each column a curve by backfitting, and give those that spread more than `least`."""
    weight, left = sample.weight[rows], left - np.average(left, weights=sample.weight[rows])
    columns = np.flatnonzero(sample.covariates.continuous & (left.std() > least))
    steps = np.ascontiguousarray(_steps(sample.covariates.dense[rows][:, columns]).T)
    curves = np.zeros((len(columns), STEPS))
    masses = [group_sums(step, weight, STEPS) + 1 for step in steps]  # one row's worth of prior
    for _ in range(BACKFITS):
        for curve, step, mass in zip(curves, steps, masses, strict=True):
            change = group_sums(step, weight * left, STEPS) / mass
            curve += change
            left -= change[step]
    matters = np.take_along_axis(curves, steps, axis=1).std(axis=1) > least
    return columns[matters], curves[matters]


def _steps(values: Floats) -> Ints:
    return np.clip(values * STEPS_IN_A_DEVIATION + STEPS / 2, 0, STEPS - 1).astype(np.intp)
