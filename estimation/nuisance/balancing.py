"""Balancing weights, and what imbalance costs (Zubizarreta 2015; Ben-Michael et al. 2021).

Each level's residuals may have their own slopes on the features z, drawn with variances tau^2.
The error of a weighted mean then has variance

    sigma^2 |w|^2 + sum_j tau_j^2 (sum_i w_i z_ij - everyone's mean z_j)^2.

Balancing weights minimise this, subject to summing to 1. With S the features' covariance in the
level and m its rows, that is

    w_i = (1 - (z_i - the level's mean z)' (S + diag(sigma^2 / (m tau^2)))^-1 gap) / m,

where the gap is the level's mean z less everyone's. For other weights the variance still holds.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.optimize import nnls

from manyarms.estimation.data.levels import Levels
from manyarms.estimation.data.sample import Sample
from manyarms.estimation.nuisance.basis import MOST_SQUARES, most_prognostic, product
from manyarms.estimation.numerics.arrays import Floats, Ints, Mask, divide, group_order, row_blocks
from manyarms.estimation.numerics.threads import in_threads

MOST_LINEAR = 24  # covariates that are balanced; the time grows as the square of their number
ROWS_FOR_MOMENTS, LEVELS_FOR_MOMENTS = 250_000, 500  # which are plenty to estimate tau^2 from
LIKELY_RATIO = 50  # of sigma^2 to tau^2, assumed only to weight the levels in estimating tau^2
FEWEST_CELLS = 2.5  # effective ones; a level of two has a slope and nothing to check it by
LEAST_NOISE = 0.1  # of the residuals' variance, however much the slopes seem to explain
# The average person is an outlier in a level if its gap is over so many standard deviations within
# levels, plus so many standard errors. That only adds a note.
REACH, REACH_ERRORS = 1.5, 3
LEAST_WITHIN = 0.05  # share of a feature's variance; with less, a level's own slope cannot show
FEW_LEVELS = 12  # with more, the doubt about tau^2 is too small to be worth the time
ROWS_PER_SLOPE = 10  # of a typical level; with fewer, slopes of its own would mostly add noise
MOST_DOUBT = 0.1  # of sigma^2: the variance of a slope of which a level shows nothing
LEAST_REPEATED = 0.1  # share of an indicator's information that must come from its recurring


@dataclass(frozen=True)
class Balance:
    """The balancing weights, the residuals that they leave, and each level's imbalance."""

    weight: Floats  # (n,) sums to 1 in each level
    residual: Floats  # (n,) less the level's own slopes
    slopes_df: Floats  # (k,) degrees of freedom that those slopes took
    variance: Floats  # (k,) from the imbalance that remains
    lasting: Floats  # (k,) the part of that beyond what chance would leave in so many rows
    unweighted: Floats  # (k,) what that lasting part would be without the weights
    before: Floats  # (k,) largest gap to the population mean, in standard deviations
    after: Floats
    out_of_reach: Mask  # (k,) the average person would be an outlier in this level


class Features:
    """The prognosis (Hansen 2008), and the most prognostic covariates with their squares."""

    def __init__(self, sample: Sample, prognosis: Floats) -> None:
        dense = sample.covariates.dense
        # Rank by the outcome, not by the model, whose mistakes the weights are there to mend.
        strongest, continuous = most_prognostic(sample.covariates, sample.outcome, sample.precision)
        self._linear = np.sort(strongest[:MOST_LINEAR])
        self._curved = np.flatnonzero(np.isin(self._linear, continuous[:MOST_SQUARES]))
        self._dense, usual = dense, prognosis[: sample.model_rows]
        self._prognosis = divide(prognosis - usual.mean(), usual.std())
        if sample.covariates.empty:
            self._prognosis = np.zeros(len(dense))
        self.plain = len(self._linear) + 1  # the first features, which are not squares
        self.count = self.plain + len(self._curved)
        self.indicator = np.zeros(self.count, bool)
        self.indicator[1 : self.plain] = ~sample.covariates.continuous[self._linear]
        n, rows = len(dense), np.arange(len(dense))
        blocks = row_blocks(n, self.count, 100_000)
        sums = in_threads(lambda b: sample.weight[b] @ self.at(rows[b]), blocks, n * self.count)
        self.target = np.sum(sums, axis=0) / sample.mass

    def at(self, rows: Ints) -> Floats:
        """Give the features of some rows, on a new last axis."""
        out = np.empty((self.count, *rows.shape))  # feature-major, so each is one quick pass
        out[0] = self._prognosis[rows]
        picked = self._dense.take(rows, axis=0)
        if len(self._linear) < picked.shape[-1]:
            picked = picked[..., self._linear]
        out[1 : self.plain] = np.moveaxis(picked, -1, 0)
        curved = out[1 + self._curved]
        np.multiply(product(curved, curved), np.sqrt(0.5), out=out[self.plain :])  # variance 1
        return np.moveaxis(out, 0, -1)


@dataclass(frozen=True)
class _Batch:
    """A batch of levels of similar size, padded to one length with rows of weight zero."""

    levels: Ints  # (c,)
    rows: Ints  # (c, m)
    real: Mask  # (c, m)
    weight: Floats  # (c, m) sums to 1 in each level
    features: Floats  # (c, p, m) centred in each level
    gap: Floats  # (c, p) the level's mean features less the population's
    residual: Floats  # (c, m) centred in each level
    cell_starts: Ints | None  # where each cell begins among the c * m rows; None if each is one

    def cell_squares(self, values: Floats) -> Floats:
        """Sum (c, m, ...) values in each cell, square the sums, and add those up in each level."""
        if self.cell_starts is None:
            return np.square(values).sum(axis=1)
        c, m = self.rows.shape
        sums = np.add.reduceat(values.reshape(c * m, *values.shape[2:]), self.cell_starts)
        return np.add.reduceat(sums**2, np.searchsorted(self.cell_starts, m * np.arange(c)))


def balance(
    sample: Sample, features: Features, residual: Floats, weight: Floats | None, positive: bool
) -> Balance:
    """Assess the given weights, or find the balancing weights, which may have to be `positive`."""
    levels, k = sample.levels, len(sample.levels.labels)
    base, cell = sample.within, sample.cells.code if sample.cells else None
    order = group_order(levels.code) if cell is None else np.lexsort((cell, levels.code))
    rows, count = sample.revision.model_rows, sample.revision.model_levels
    stride = max(min(rows // ROWS_FOR_MOMENTS, count // LEVELS_FOR_MOMENTS), 1)
    batch_of = partial(
        _batch, levels, cell, order, np.cumsum(levels.size), features, base, residual
    )
    sampled = map(batch_of, _similar(levels.size[:count], features.count, stride))
    slope_variance, noise, within = _slope_moments(sampled, features.indicator)
    active = np.flatnonzero(slope_variance)
    reach = np.sqrt(within[: features.plain])

    chosen, rest = np.empty(len(base)), np.empty(len(base))
    used, variance, unweighted, before, after = np.zeros((5, k))
    out_of_reach = np.zeros(k, bool)

    def assess(members: Ints) -> None:
        batch = batch_of(members)
        varying = batch.features[:, active]
        weighted = varying * batch.weight[:, None]
        covariance = weighted @ varying.mT
        ridge = noise[active] * (batch.weight**2).sum(axis=1)[:, None] / slope_variance[active]
        inverse = np.linalg.inv(covariance + ridge[:, None] * np.eye(len(active)))
        # Fitted to a few clusters, a level's own slopes would swallow their luck.
        fitting = inverse * (cell is None)
        slopes = fitting @ (weighted @ batch.residual[..., None])
        if weight is None:
            tilt = (inverse @ batch.gap[:, active, None]).mT
            tilted: Floats = batch.weight - (tilt @ weighted)[:, 0]
            if positive:
                tilted = np.maximum(tilted, 0)
                tilted /= tilted.sum(axis=1, keepdims=True)
        else:
            tilted = weight[batch.rows] * batch.real
        imbalance = batch.gap + (batch.features @ tilted[..., None])[..., 0]

        rows, where = batch.rows[batch.real], batch.levels
        chosen[rows] = tilted[batch.real]
        rest[rows] = (batch.residual - (slopes.mT @ varying)[:, 0])[batch.real]
        used[where] = (fitting * covariance).sum(axis=(1, 2))
        variance[where] = imbalance**2 @ slope_variance
        unweighted[where] = batch.gap**2 @ slope_variance
        gap = np.abs(batch.gap[:, : features.plain])
        before[where] = gap.max(axis=1)
        after[where] = np.abs(imbalance[:, : features.plain]).max(axis=1)
        allowed = REACH + REACH_ERRORS / np.sqrt(levels.size[where])
        out_of_reach[where] = divide(gap, reach).max(axis=1) > allowed

    in_threads(assess, _similar(levels.size, features.count), len(base) * features.count)
    by_chance = slope_variance @ within * levels.sums(base**2)
    lasting, unweighted = np.maximum([variance - by_chance, unweighted - by_chance], 0)
    return Balance(chosen, rest, used, variance, lasting, unweighted, before, after, out_of_reach)


def _similar(size: Ints, width: int, stride: int = 1) -> Iterator[Ints]:
    """Yield sets of levels of about one size, with few enough rows to stay in the cache."""
    by_size = np.argsort(size, kind="stable")[::stride]
    sizes, start = size[by_size], 0
    while start < len(by_size):
        similar = int(np.searchsorted(sizes, 1.25 * sizes[start], side="right"))
        stop = min(similar, start + max(1, 8_000 // max(int(sizes[start]), width)))
        yield by_size[start:stop]
        start = stop


def _batch(
    levels: Levels,
    cell: Ints | None,
    order: Ints,
    ends: Ints,
    features: Features,
    base: Floats,
    residual: Floats,
    members: Ints,
) -> _Batch:
    """Gather the rows of some levels into a padded batch.

    `order` sorts the rows by level, and `ends` is where each level's rows end in that order.
    """
    sizes = levels.size[members, None]
    place = np.arange(sizes.max())
    real = place < sizes
    rows = order[ends[members, None] - sizes + place * real]
    weight, values = base[rows] * real, residual[rows]
    centred = features.at(rows).mT
    mean = centred @ weight[..., None]
    centred -= mean
    values -= (weight * values).sum(axis=1, keepdims=True)
    starts = None if cell is None else np.flatnonzero(np.diff(cell[rows].ravel(), prepend=-1))
    gap = mean[..., 0] - features.target
    return _Batch(members, rows, real, weight, centred, gap, values, starts)


def _slope_moments(batches: Iterator[_Batch], indicator: Mask) -> tuple[Floats, Floats, Floats]:
    """Estimate each feature's tau^2 by the method of moments, with sigma^2 and its within variance.

    Products of distinct cells carry no noise, whatever its variance. Their expectation is
    linear in tau^2, through the level's covariance matrix, so correlated features share
    a slope and do not each claim it. Clusters raise sigma^2 for a feature that they share.
    An indicator that marks one cell of each level, as a block's does, shows only that cell's noise.
    """
    count = len(indicator)
    system, signal, scatter = np.zeros((count, count)), np.zeros(count), np.zeros(count)
    within, noise, df = np.zeros(count), 0.0, 0.0
    by_rows, by_cells, needed = np.zeros((3, count))
    information = []  # of each level on its own slopes
    for batch in batches:
        weighted = batch.features * batch.weight[:, None]
        size = 1 / (batch.weight**2).sum(axis=1)
        covariance = weighted @ batch.features.mT
        variances = covariance.diagonal(axis1=1, axis2=2)
        within += size @ variances
        information.append(size[:, None] * variances)
        noise += size @ (batch.weight * batch.residual**2).sum(axis=1)
        df += (size - 1).sum()

        slope = (weighted @ batch.residual[..., None])[..., 0]
        squares = np.square(weighted)
        slope_noise = (squares @ batch.residual[..., None] ** 2)[..., 0]
        if batch.cell_starts is None:
            own = squares @ np.square(batch.features).mT
        else:
            by_rows += size @ slope_noise
            slope_noise = batch.cell_squares(weighted.mT * batch.residual[..., None])
            by_cells += size @ slope_noise
            products = (weighted.mT * each[..., None] for each in batch.features.swapaxes(0, 1))
            own = np.stack([batch.cell_squares(each) for each in products], axis=2)
            size = 1 / batch.cell_squares(batch.weight)

        precision = (size / (1 + size / LIKELY_RATIO)) ** 2 * (size > FEWEST_CELLS)
        centring = (size / np.maximum(size - 1, 1))[:, None]
        excess = slope**2 - centring * slope_noise
        signal += precision @ excess
        scatter += precision**2 @ excess**2
        system += np.tensordot(precision, covariance**2 - centring[..., None] * own, axes=1)
        needed += precision * (1 / size + LEAST_REPEATED) @ variances**2

    noise, within = noise / max(df, 1), within / max(df, 1)
    usable = (system.diagonal() > needed * indicator) & (within > LEAST_WITHIN) & (scatter > 0)
    variance = np.zeros(count)
    if usable.any():
        values, vectors = np.linalg.eigh((system + system.T)[np.ix_(usable, usable)] / 2)
        root = np.sqrt(np.maximum(values, 1e-9 * values[-1]))
        variance[usable] = nnls((vectors * root).T, signal[usable] @ vectors / root)[0]
    noise = max(noise - float(variance @ within), LEAST_NOISE * noise)
    noises = noise * np.maximum(divide(by_cells, by_rows), 1)
    if df > ROWS_PER_SLOPE * count * len(of_levels := np.vstack(information)):
        variance += usable * _doubt(of_levels, noises)
    return variance, noises, within


def _doubt(information: Floats, noise: Floats) -> Floats:
    """Give what may be added to each tau^2 for want of evidence, where there are few levels.

    The moments set tau^2 to 0 unless the levels' slopes differ by more than their noise, v. From k
    levels they can rule out no tau^2 under about 2 v / (k - 1). With two arms that leaves each
    nearly its own slopes (Lin 2013), and with many levels nothing.
    """
    k = len(information)
    if not 1 < k <= FEW_LEVELS:
        return np.zeros(len(noise))
    of_slopes = noise * np.mean(1 / (information + 1 / MOST_DOUBT), axis=0)
    return 2 * of_slopes / (k - 1)
