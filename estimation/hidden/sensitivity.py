"""How strong an unmeasured covariate would have to be, beside the strongest measured one."""

from collections.abc import Iterator

import numpy as np
from scipy.special import stdtrit

from manyarms.estimation.arrays import Floats, divide, summing_matrix
from manyarms.estimation.data.sample import Sample
from manyarms.estimation.inference.table import ALPHA
from manyarms.estimation.models.projection import Projection

ROWS_TO_RANK_ON = 20_000
MOST_COMPONENTS = 10


def hidden_gaps(low: Floats, high: Floats, adjustment: float) -> Floats:
    """Each interval's distance from zero, in units of what the covariates did to the levels."""
    return divide(np.maximum(np.maximum(low, -high), 0), np.array(adjustment), np.nan)


def robustness_values(statistic: Floats, freedom: float) -> Floats:
    """Cinelli and Hazlett's: the share of the remaining variance of both the treatment and the
    outcome that a confounder must explain for the effect to be no longer significant."""
    if freedom <= 1:
        return np.full(len(statistic), np.nan)
    size = np.abs(statistic) / np.sqrt(freedom)
    critical = -stdtrit(freedom - 1, ALPHA / 2) / np.sqrt(freedom - 1)
    spare = np.maximum(size - critical, 0)
    usual = (np.sqrt(spare**4 + 4 * spare**2) - spare**2) / 2
    return np.where(size > 1 / critical, (size**2 - critical**2) / (1 + size**2), usual)


def strongest_for_levels(sample: Sample, prognosis: Floats) -> tuple[str, float] | None:
    """The covariate that moved the levels most, and its share of all that they were moved."""
    levels, covariates = sample.levels, sample.covariates
    if covariates.empty:
        return None
    rows = np.arange(0, len(prognosis), len(prognosis) // ROWS_TO_RANK_ON + 1)
    projection = Projection(covariates.take(rows), sample.weight[rows])
    fit = projection.fit(prognosis[rows, None])
    means = summing_matrix(levels.code, levels.shares_within(sample.weight), len(levels.labels))
    parts = list((means @ covariates.dense * fit.slopes[:, 0]).T)
    for codes, effects in zip(
        covariates.categories, projection.absorber.parts(fit.effects)[1:], strict=True
    ):
        parts.append(means @ np.append(effects[:, 0], 0)[np.minimum(codes, len(effects))])
    names, each = np.array(covariates.names), np.array(parts)
    moved = {
        name: each[names == name].sum(axis=0).std() for name in dict.fromkeys(covariates.names)
    }
    name = max(moved, key=moved.__getitem__)
    return name, float(divide(moved[name], (means @ prognosis).std()))


def strongest_for_vector(
    sample: Sample, target: Floats, which: np.ndarray
) -> tuple[str, float, float] | None:
    """The covariate that explains most of what the others leave of `target`, that share, and its
    largest share in any of the components `which`."""
    rows = np.arange(0, len(target), len(target) // ROWS_TO_RANK_ON + 1)
    values = np.column_stack(
        [target[rows], sample.components.columns(which[:MOST_COMPONENTS])[rows]]
    )
    shares = {
        name: share
        for name, share in _partial_shares(sample, rows, values)
        if name not in sample.components.withheld
    }
    if not shares:
        return None
    name = max(shares, key=lambda each: shares[each][0])
    return name, float(shares[name][0]), float(shares[name][1:].max(initial=0))


def _partial_shares(
    sample: Sample, rows: np.ndarray, values: Floats
) -> Iterator[tuple[str, Floats]]:
    covariates, weight = sample.covariates.take(rows), sample.weight[rows]
    if covariates.empty:
        return
    values = values - np.average(values, axis=0, weights=weight)
    whole = Projection(covariates, weight)
    left, fit, p = 1 - whole.explained(values), whole.fit(values[:, :1]), covariates.dense.shape[1]
    sizes = np.abs(fit.slopes[:, 0]) * covariates.dense.std(axis=0)
    likeliest = [*(covariates.names[j] for j in np.argsort(-sizes)[:4]), *covariates.names[p:]]
    for name in dict.fromkeys(likeliest):
        without = 1 - Projection(covariates.without(name), weight).explained(values)
        yield name, np.maximum(1 - divide(left, without, 1.0), 0)
