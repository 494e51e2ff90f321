"""The variance of each level's weighted mean, borrowing strength where a level is small."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq
from scipy.sparse import csr_array
from scipy.special import digamma, zeta

from manyarms.estimation.arrays import Floats, Ints, divide, group_sums
from manyarms.estimation.data.clusters import Cells, effective_count
from manyarms.estimation.data.sample import Sample

LEAST_KEPT = 0.05  # residuals that keep less of their variance than this say nothing
MOST_ERRORS = 200_000


@dataclass(frozen=True)
class Leverage:
    """How much of the noise the outcome model has fitted, besides the levels' own means."""

    rows: Floats  # (n,)
    cells: Floats  # (cells,) of each cell's mean


@dataclass(frozen=True)
class Noise:
    variance: Floats  # (k,)
    freedom: Floats  # (k,) degrees of freedom
    skew: Floats  # (k,) growth of the variance per unit that the true mean lies higher
    design_effect: Floats  # (k,) what clustering multiplies the variance by
    unseen: Floats  # (k,) the variance, over the part of it that shows in the residuals
    unbiased: Floats  # (k,) the variance from the level's own residuals alone, if it has any
    own_freedom: Floats  # (k,) of that
    typical: Floats  # (k,) the variance if the level were as noisy as the others
    most_freedom: float  # that all the residuals together have
    lone: Ints  # levels of one cell
    lone_scale: Floats  # their standard deviations, where a single row's is 1
    lone_errors: Floats  # sorted sizes of the other levels' cells' errors, on that scale
    totals: csr_array | None  # (k, clusters) weighted residuals, if levels share clusters
    correlation: float
    pooled: float  # a single row's variance


def level_noise(
    sample: Sample,
    weight: Floats,
    residual: Floats,
    leverage: Leverage,
    slopes_used: Floats,
    extra: Floats,
) -> Noise:
    """Variance of sum_i w_i residual_i in each level, plus `extra`.

    A level's own sandwich estimate is combined with a prior fitted to all levels, and the two
    degrees of freedom add up (Smyth's moderated t). `slopes_used` counts those already spent.
    Everything is counted in cells, which are independent within a level.
    """
    levels, cells, k = sample.levels, sample.cells, len(extra)
    assert cells is not None
    level, count = cells.level, np.bincount(cells.level, minlength=k)
    centred = residual - levels.sums(weight * residual)[levels.code]
    cell_weight, total = cells.sums(weight), cells.sums(weight * centred)
    size = np.sqrt(sample.noisiness)  # of each row's noise
    unit = alone = (weight * size) ** 2
    correlation = 0.0
    if cells.code is not None:
        spent = leverage.cells.sum(), leverage.rows.sum()
        correlation = cluster_correlation(centred / size, cells.code, level, *spent)
        unit = (1 - correlation) * cells.sums(unit) + correlation * cells.sums(weight * size) ** 2
    unit_variance = group_sums(level, unit, k)

    # Fitting the level's mean, its own slopes and the outcome model all shrink its residuals.
    expected = unit * (1 - 2 * cell_weight) + cell_weight**2 * unit_variance[level]
    fitted = divide(leverage.cells, 1 - cells.sums(levels.shares_within(sample.weight)) - 1e-12)
    kept = divide(group_sums(level, expected * (1 - fitted), k), group_sums(level, expected, k))
    kept -= divide(slopes_used, count - 1)
    kept *= (kept > LEAST_KEPT) & (count > 1)
    expected *= kept[level]
    own = divide(group_sums(level, total**2, k), group_sums(level, expected, k))
    freedom = np.maximum(unit_variance**2 / group_sums(level, unit**2, k) - 1, 0) * kept

    pooled = float(divide(freedom @ own, freedom.sum(), float(np.var(sample.outcome))))
    prior, prior_freedom = _variance_prior(own, freedom, pooled)
    trust = freedom / (freedom + prior_freedom)
    sampling = (trust * own + (1 - trust) * prior) * unit_variance
    most_freedom = _most_freedom(cells, freedom)

    telling = np.flatnonzero(expected > 0)
    telling = telling[:: len(telling) // MOST_ERRORS + 1]
    errors = (total * np.sign(cell_weight))[telling] / np.sqrt(expected[telling])
    # Cornish and Fisher: a level's own variance moves with its mean, which outweighs the
    # mean's own skew three to one. A borrowed variance does not move.
    cubes = group_sums(level, np.sign(cell_weight) * unit * np.sqrt(unit), k)
    floor = (1e-12 * np.abs(sample.outcome).max()) ** 2  # an exact fit leaves only rounding
    lone = np.flatnonzero((count == 1) & (len(errors) > 0))
    return Noise(
        variance=sampling + extra + floor,
        freedom=np.minimum(freedom + prior_freedom, most_freedom),
        skew=(trust - 1 / 3) * third_over_second(errors, freedom + 1) * cubes / unit_variance,
        design_effect=unit_variance / levels.sums(alone),
        unseen=divide(np.ones(k), kept, 1.0) * (1 + divide(extra, sampling)),
        unbiased=np.where(kept > 0, own, pooled) * unit_variance + extra + floor,
        own_freedom=freedom,
        typical=pooled * unit_variance + extra + floor,
        most_freedom=most_freedom,
        lone=lone,
        lone_scale=np.sqrt(unit_variance[lone]),
        lone_errors=np.sort(np.abs(errors)),
        totals=None if cells.cluster is None else csr_array((total, (level, cells.cluster))),
        correlation=correlation,
        pooled=pooled,
    )


def _most_freedom(cells: Cells, freedom: Floats) -> float:
    """Levels that share clusters do not each bring fresh evidence about the variance."""
    most = freedom.sum()
    if cells.cluster is not None:
        most = min(most, effective_count(cells.cluster) - 1)
    return max(float(most), 1.0)


def cluster_correlation(
    centred: Floats, cell: Ints, level: Ints, spent_between: float = 0, spent: float = 0
) -> float:
    """Nested analysis of variance: rows within cells, and cells within the levels.

    A model has `spent` degrees of freedom, `spent_between` of them on the cells' means.
    """
    rows = np.bincount(cell)
    sums, size = group_sums(cell, centred), group_sums(level, rows.astype(float))
    free_between = len(rows) - len(size) - spent_between
    free_within = len(cell) - len(rows) - (spent - spent_between)
    if min(free_between, free_within) < 0.5:
        return 0.0
    explained = (sums**2 / rows).sum()
    between = explained - (group_sums(level, sums) ** 2 / size).sum()
    within = (centred @ centred - explained) / free_within
    shared = between * (len(rows) - len(size)) / free_between - (len(rows) - len(size)) * within
    shared /= (size - group_sums(level, rows**2.0) / size).sum()
    return float(shared / (shared + max(within, 0))) if shared > 0 else 0.0


def _variance_prior(own: Floats, freedom: Floats, pooled: float) -> tuple[float, float]:
    """The scale and degrees of freedom of an inverse chi-square, from log moments."""
    known = freedom > 0.5
    most = float(np.clip(freedom.sum(), 1, 200))
    if known.sum() < 2 or pooled == 0:
        return pooled, min(most, 4.0)
    half = freedom[known] / 2
    # Ties in a coarse outcome give variances of zero, which have no logarithm.
    logs = np.log(np.maximum(own[known], 1e-3 * pooled)) - digamma(half) + np.log(half)
    chance = zeta(2, half)
    weight = 1 / (chance + 0.2)
    centre = np.average(logs, weights=weight)
    scatter = (logs - centre) ** 2 * len(logs) / (len(logs) - 1)
    # Few levels cannot show that the variances agree, so start from a modest spread.
    excess = (np.average(scatter - chance, weights=weight**2) * len(logs) + 1) / (len(logs) + 2)
    if excess <= zeta(2, most / 2):
        return pooled, most
    half_prior = brentq(lambda x: zeta(2, x) - min(excess, zeta(2, 0.51)), 0.5, most)
    return float(np.exp(centre + digamma(half_prior) - np.log(half_prior))), 2 * half_prior


def third_over_second(errors: Floats, units: Floats) -> Floats:
    """The errors' third moment over their variance, as a mean of so many `units` feels it.

    An error so rare that such a mean seldom holds one hardly moves it by its absence, so the
    wildest are pulled in: those beyond what three such means would meet once between them.
    """
    if not len(errors):
        return np.zeros(len(units))
    errors = errors[np.argsort(np.abs(errors))]
    last = (
        (len(errors) * (1 - 1 / np.maximum(3 * units, 100))).astype(int).clip(max=len(errors) - 1)
    )
    limit, beyond = np.abs(errors[last]), len(errors) - 1 - last
    signs = np.cumsum(np.sign(errors))
    third = np.cumsum(errors**2 * errors)[last] + (signs[-1] - signs[last]) * limit**3
    return divide(third, np.cumsum(errors**2)[last] + beyond * limit**2)
