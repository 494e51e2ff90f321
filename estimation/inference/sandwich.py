"""The sandwich variance of each level's weighted mean, moderated where a level is small.

A cell is the rows that a level has in one cluster, or else one row. With centred residuals e,

    own_a = sum over cells of (sum_i w_i e_i)^2 / the same sum expected of noise with variance 1,

whose denominator allows for what was fitted (compare Bell and McCaffrey 2002). It is moderated
by a prior fitted to all the levels, and the two degrees of freedom add up (Smyth 2004). Then

    variance_a = moderated own_a * sum_i w_i^2 * the design effect of the clusters.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.optimize import brentq
from scipy.sparse import csr_array
from scipy.special import digamma, zeta

from manyarms.estimation.data.clusters import effective_count
from manyarms.estimation.data.sample import Sample
from manyarms.estimation.families.sampling import moderated
from manyarms.estimation.families.student import Singletons
from manyarms.estimation.numerics.arrays import Floats, Ints, divide, group_sums, thinned

LEAST_KEPT = 0.05  # residuals that keep less of their variance than this say nothing
MOST_ERRORS = 200_000  # cells, which are plenty to show the shape of the noise
PRIOR_DF = 4.0  # Tuned: the weight of a pooled variance, where the data cannot choose one
MOST_PRIOR_DF = 200  # Tuned: so that a very large level still rests on its own residuals
LEAST_DF = 0.5  # with fewer, a variance is too wild to learn anything from
LEAST_OWN = 1e-3  # of the pooled variance: ties give variances of zero, which have no logarithm
# The variance of the levels' log variances: as assumed in weighting them, and as assumed by two
# imagined levels, since a few real ones cannot show that the variances agree.
LIKELY_SPREAD, PRIOR_SPREAD = 0.2, 0.5
# Tuned: skew ignores errors rarer than one in so many levels' worth of rows, or in so many rows.
RARE_IN_LEVELS, RARE_IN_ROWS = 3, 100


@dataclass(frozen=True)
class Leverage:
    """How much of the noise the outcome model has fitted, besides the levels' own means."""

    rows: Floats  # (n,)
    cells: Floats  # (cells,) of each cell's mean


@dataclass(frozen=True)
class Sandwich:
    """Each level's moderated sandwich variance, with the parts that it was made from."""

    variance: Floats  # (k,) moderated
    own: Floats  # (k,) from the level's own residuals alone, if it has any
    typical: Floats  # (k,) if the level were as noisy as the others
    df: Floats  # (k,)
    own_df: Floats  # (k,)
    pooled_df: float  # that all the residuals together have
    skew: Floats  # (k,)
    kept: Floats  # (k,) the share of the noise that shows in the residuals
    design_effect: Floats  # (k,) what clustering multiplies the variance by (Kish 1965)
    singletons: Singletons
    totals: csr_array | None  # (k, clusters) weighted residuals, if levels share clusters
    correlation: float  # within a cluster
    pooled: float  # a single row's variance

    def moved(self, scale: Floats, added: Floats) -> Self:
        """Turn each variance v into scale (v + added)."""
        variance, own, typical = scale * (np.array([self.variance, self.own, self.typical]) + added)
        lone, skew = self.singletons, scale * self.skew
        lone = replace(lone, scale=np.sqrt(scale[lone.level]) * lone.scale)
        moved = replace(self, variance=variance, own=own, typical=typical)
        return replace(moved, skew=skew, singletons=lone)


def level_sandwich(
    sample: Sample, weight: Floats, residual: Floats, leverage: Leverage, slopes_df: Floats | float
) -> Sandwich:
    """Give the variance of sum_i weight_i residual_i in each level.

    The level's own slopes have taken `slopes_df` degrees of freedom.
    """
    levels, cells, k = sample.levels, sample.cells, len(sample.levels.labels)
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
    fitted = divide(leverage.cells, 1 - cells.sums(sample.within) - 1e-12)
    kept = divide(group_sums(level, expected * (1 - fitted), k), group_sums(level, expected, k))
    kept -= divide(slopes_df, count - 1)
    kept *= (kept > LEAST_KEPT) & (count > 1)
    expected *= kept[level]
    own = divide(group_sums(level, total**2, k), group_sums(level, expected, k))
    df = np.maximum(unit_variance**2 / group_sums(level, unit**2, k) - 1, 0) * kept

    model = slice(sample.revision.model_levels)
    pooled = float(divide(df[model] @ own[model], df[model].sum(), float(np.var(sample.outcome))))
    prior, prior_df = variance_prior(own[model], df[model], pooled)
    # Levels that share clusters do not each bring fresh evidence about the variance.
    clusters = np.inf if cells.cluster is None else effective_count(cells.cluster)
    pooled_df = max(min(float(df.sum()), clusters - 1), 1.0)

    telling = np.flatnonzero(expected > 0)
    telling = telling[thinned(len(telling), MOST_ERRORS)]
    errors = (total * np.sign(cell_weight))[telling] / np.sqrt(expected[telling])
    cubes = group_sums(level, np.sign(cell_weight) * unit * np.sqrt(unit), k)
    lone = np.flatnonzero((count == 1) & (len(errors) > 0))
    return Sandwich(
        variance=moderated(own, df, prior, prior_df) * unit_variance,
        own=np.where(kept > 0, own, pooled) * unit_variance,
        typical=pooled * unit_variance,
        df=np.minimum(df + prior_df, pooled_df),
        own_df=df,
        pooled_df=pooled_df,
        skew=skew_slope(errors, df + 1, df / (df + prior_df)) * cubes / unit_variance,
        kept=kept,
        design_effect=unit_variance / levels.sums(alone),
        singletons=Singletons(lone, np.sqrt(unit_variance[lone]), np.sort(np.abs(errors))),
        totals=None if cells.cluster is None else csr_array((total, (level, cells.cluster))),
        correlation=correlation,
        pooled=pooled,
    )


def cluster_correlation(
    centred: Floats, cell: Ints, level: Ints, spent_between: float = 0, spent: float = 0
) -> float:
    """Estimate the correlation of rows within a cell, by a nested analysis of variance.

    A model has `spent` degrees of freedom, `spent_between` of them on the cells' means.
    """
    rows = np.bincount(cell)
    sums, size = group_sums(cell, centred), group_sums(level, rows.astype(float))
    free_between = len(rows) - len(size) - spent_between
    free_within = len(cell) - len(rows) - (spent - spent_between)
    if min(free_between, free_within) < LEAST_DF:
        return 0.0
    explained = (sums**2 / rows).sum()
    between = explained - (group_sums(level, sums) ** 2 / size).sum()
    within = (centred @ centred - explained) / free_within
    shared = between * (len(rows) - len(size)) / free_between - (len(rows) - len(size)) * within
    shared /= (size - group_sums(level, rows**2.0) / size).sum()
    return float(shared / (shared + max(within, 0))) if shared > 0 else 0.0


def variance_prior(own: Floats, df: Floats, pooled: float) -> tuple[float, float]:
    """Fit an inverse chi-square to the variances by log moments, and give its scale and df.

    The method is that of Smyth (2004).
    """
    known, most = df > LEAST_DF, float(np.clip(df.sum(), 1, MOST_PRIOR_DF))
    if known.sum() < 2 or pooled == 0:
        return pooled, min(most, PRIOR_DF)
    half, k = df[known] / 2, known.sum()
    logs = np.log(np.maximum(own[known], LEAST_OWN * pooled)) - digamma(half) + np.log(half)
    chance = zeta(2, half)  # the trigamma function
    weight = 1 / (chance + LIKELY_SPREAD)
    centre = np.average(logs, weights=weight)
    scatter = (logs - centre) ** 2 * k / (k - 1)
    excess = (np.average(scatter - chance, weights=weight**2) * k + 2 * PRIOR_SPREAD) / (k + 2)
    if excess <= zeta(2, most / 2):
        return pooled, most
    # The prior is given at least one degree of freedom.
    half_prior = brentq(lambda x: zeta(2, x) - min(excess, zeta(2, 0.51)), 0.5, most)
    return float(np.exp(centre + digamma(half_prior) - np.log(half_prior))), 2 * half_prior


def skew_slope(errors: Floats, units: Floats, own_share: Floats) -> Floats:
    """Estimate how one unit's variance grows with the true mean, in a mean of so many `units`.

    With skewed noise, a level's estimated variance rises with its estimated mean, at a slope of
    the third moment over the second. That holds only for `own_share`, the part of the moderated
    variance that comes from the level's own residuals. The skew of the mean itself offsets a third
    of the slope (Johnson 1978). The largest errors are winsorised, since a mean of so few units
    seldom holds one.
    """
    if not len(errors):
        return np.zeros(len(units))
    errors = errors[np.argsort(np.abs(errors))]
    common = 1 - 1 / np.maximum(RARE_IN_LEVELS * units, RARE_IN_ROWS)
    last = (len(errors) * common).astype(int).clip(max=len(errors) - 1)
    limit, beyond = np.abs(errors[last]), len(errors) - 1 - last
    signs = np.cumsum(np.sign(errors))
    third = np.cumsum(errors**2 * errors)[last] + (signs[-1] - signs[last]) * limit**3
    return (own_share - 1 / 3) * divide(third, np.cumsum(errors**2)[last] + beyond * limit**2)
