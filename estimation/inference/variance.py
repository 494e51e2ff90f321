"""The variance of each level's weighted mean, borrowing strength where a level is small."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.optimize import brentq
from scipy.special import digamma, zeta

from manyarms.estimation.arrays import Floats, Ints, divide, group_sums
from manyarms.estimation.data.sample import Sample


@dataclass(frozen=True)
class Noise:
    variance: Floats  # (k,)
    freedom: Floats  # (k,) degrees of freedom
    skew: Floats  # (k,) growth of the variance per unit that the true mean lies higher
    design_effect: Floats  # (k,) what clustering multiplies the variance by
    unseen: Floats  # (k,) the variance, over the part of it that shows in the residuals
    lone: Ints  # levels of one row
    lone_errors: Floats  # sorted sizes of single rows' errors, from the other levels
    diagnostics: dict[str, float]


def level_noise(
    sample: Sample, weight: Floats, residual: Floats, slopes_used: Floats, extra: Floats
) -> Noise:
    """Variance of sum_i w_i residual_i in each level, plus `extra`.

    A level's own sandwich estimate is combined with a prior fitted to all levels, and the two
    degrees of freedom add up (Smyth's moderated t). `slopes_used` counts those already spent.
    """
    levels, k = sample.levels, len(extra)
    size = levels.size
    # Undo the shrinkage that fitting a mean and slopes puts on the residuals.
    spare = np.maximum(size - 1 - slopes_used, 0)
    centred = residual - levels.sums(weight * residual)[levels.code]
    shrinkage = divide(size - 1.0, spare, 1.0)
    centred *= np.sqrt(shrinkage)[levels.code]

    # A cell is the rows that a level has in one cluster, and is independent of the others.
    level, cell_weight, total, unit = levels.code, weight, weight * centred, weight**2
    correlation = 0.0
    if sample.cluster is not None:
        cell, pairs = pd.factorize(sample.cluster * k + levels.code)
        level = pairs % k
        correlation = cluster_correlation(centred, cell, level)
        cell_weight, total = group_sums(cell, weight), group_sums(cell, total)
        unit = (1 - correlation) * group_sums(cell, unit) + correlation * cell_weight**2
    unit_variance = group_sums(level, unit, k)
    expected = unit * (1 - 2 * cell_weight) + cell_weight**2 * unit_variance[level]
    cells = np.bincount(level, minlength=k)
    own = divide(group_sums(level, total**2, k), group_sums(level, expected, k) * (cells > 1))
    freedom = np.maximum(unit_variance**2 / group_sums(level, unit**2, k) - 1, 0) * (cells > 1)
    freedom *= divide(spare, size - 1)

    pooled = float(divide(freedom @ own, freedom.sum(), float(np.var(sample.outcome))))
    prior, prior_freedom = _variance_prior(own, freedom, pooled)
    trust = freedom / (freedom + prior_freedom)
    sampling = (trust * own + (1 - trust) * prior) * unit_variance

    lone = np.flatnonzero(size == 1)
    errors = _single_row_errors(centred, size[levels.code])
    # Cornish and Fisher: a level's own variance moves with its mean, which outweighs the
    # mean's own skew three to one. A borrowed variance does not move.
    skew = (trust - 1 / 3) * _third_over_second(errors) * levels.sums(weight**2 * weight)
    independent = levels.sums(weight**2)
    floor = (1e-12 * np.abs(sample.outcome).max()) ** 2  # an exact fit leaves only rounding
    return Noise(
        variance=sampling + extra + floor,
        freedom=freedom + prior_freedom,
        skew=skew / independent,
        design_effect=unit_variance / independent,
        unseen=shrinkage * (1 + divide(extra, sampling)),
        lone=lone,
        lone_errors=np.sort(np.abs(errors)),
        diagnostics={"residual_variance": pooled, "cluster_correlation": correlation},
    )


def cluster_correlation(centred: Floats, cell: Ints, level: Ints) -> float:
    """Nested analysis of variance: rows within cells, and cells within the levels."""
    rows = np.bincount(cell)
    if len(cell) == len(rows):
        return 0.0
    sums, size = group_sums(cell, centred), group_sums(level, rows.astype(float))
    explained = (sums**2 / rows).sum()
    between = explained - (group_sums(level, sums) ** 2 / size).sum()
    within = (centred @ centred - explained) / (len(cell) - len(rows))
    shared = between - (len(rows) - len(size)) * within
    shared /= (size - group_sums(level, rows**2.0) / size).sum()
    return float(shared / (shared + within)) if shared > 0 else 0.0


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


def _single_row_errors(centred: Floats, size: Ints) -> Floats:
    """Up to 200,000 residuals, scaled to the error that one row alone would have."""
    rows = np.flatnonzero(size > 1)
    rows = rows[:: len(rows) // 200_000 + 1]
    return centred[rows] * np.sqrt(size[rows] / (size[rows] - 1))


def _third_over_second(errors: Floats) -> float:
    """Third moment over variance, with the wildest residuals pulled in to keep it stable."""
    limit = np.quantile(np.abs(errors), 0.999)
    errors = np.clip(errors, -limit, limit)
    return float(divide(errors**2 @ errors, errors @ errors))
