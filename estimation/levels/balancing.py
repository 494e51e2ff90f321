"""Weights that balance a level's intake, and what imbalance costs.

Each level's residuals may have their own slopes on the features, drawn with variances
tau^2. The error of a weighted mean then has variance

    sigma^2 |w|^2 + sum_j tau_j^2 imbalance_j^2.

Balancing weights minimise this. For any other weights it still gives the variance.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.optimize import nnls

from manyarms.estimation.arrays import Floats, Ints, Mask, divide, group_order, row_blocks
from manyarms.estimation.data.levels import Levels
from manyarms.estimation.data.sample import Sample
from manyarms.estimation.threads import in_threads

MOST_LINEAR, MOST_SQUARES = 24, 10
ROWS_FOR_MOMENTS = 250_000
LEAST_WITHIN = 0.05  # share of a feature's variance; with less, a level's own slope cannot show
LEAST_REPEATED = 0.1  # share of an indicator's information that must come from its recurring


@dataclass(frozen=True)
class Balance:
    weight: Floats  # (n,) sums to 1 in each level
    residual: Floats  # (n,) less the level's own slopes
    slopes_used: Floats  # (k,) degrees of freedom that those slopes took
    variance: Floats  # (k,) from the imbalance that remains
    lasting: Floats  # (k,) the part of that beyond what chance would leave in so many rows
    before: Floats  # (k,) largest gap to the population mean, in standard deviations
    after: Floats
    out_of_reach: Mask  # (k,) the average person would be an outlier in this level


class Features:
    """The most prognostic covariates, their squares and the prognostic score, standardised."""

    def __init__(self, sample: Sample, prognosis: Floats) -> None:
        dense = sample.covariates.dense
        # Rank by the outcome, not by the model, whose mistakes the weights are there to mend.
        centred = sample.outcome - sample.outcome.mean()
        strength = np.abs((centred * sample.precision) @ dense)
        self._linear = np.sort(np.argsort(-strength)[:MOST_LINEAR])
        curved = np.flatnonzero(sample.covariates.continuous[self._linear])
        self._curved = np.sort(curved[np.argsort(-strength[self._linear[curved]])[:MOST_SQUARES]])
        self._dense = dense
        self._score = divide(prognosis - prognosis.mean(), prognosis.std())
        if sample.covariates.empty:
            self._score = np.zeros(len(dense))
        self.plain = len(self._linear) + 1  # the first features, which are not squares
        self.count = self.plain + len(self._curved)
        self.indicator = np.zeros(self.count, bool)
        self.indicator[1 : self.plain] = ~sample.covariates.continuous[self._linear]
        n, rows = len(dense), np.arange(len(dense))
        blocks = row_blocks(n, self.count, 100_000)
        sums = in_threads(lambda b: sample.weight[b] @ self.at(rows[b]), blocks, n * self.count)
        self.target = np.sum(sums, axis=0) / n

    def at(self, rows: Ints) -> Floats:
        """The features of `rows`, on a new last axis."""
        out = np.empty((self.count, *rows.shape))  # feature-major, so each is one quick pass
        out[0] = self._score[rows]
        picked = self._dense.take(rows, axis=0)
        if len(self._linear) < picked.shape[-1]:
            picked = picked[..., self._linear]
        out[1 : self.plain] = np.moveaxis(picked, -1, 0)
        squares = out[self.plain :]
        np.square(out[1 + self._curved], out=squares)
        np.minimum(squares, 16, out=squares)
        squares *= np.sqrt(0.5)
        return np.moveaxis(out, 0, -1)


@dataclass(frozen=True)
class _Batch:
    """Levels of similar size, padded to one length with rows of weight zero."""

    levels: Ints  # (c,)
    rows: Ints  # (c, m)
    real: Mask  # (c, m)
    weight: Floats  # (c, m) sums to 1 in each level
    features: Floats  # (c, p, m) centred in each level
    gap: Floats  # (c, p) the level's mean features less the population's
    residual: Floats  # (c, m) centred in each level
    cell_starts: Ints | None  # where each cell begins among the c * m rows; None if each is one

    def cell_squares(self, values: Floats) -> Floats:
        """(c, m, ...) values summed in each cell, squared, and summed in each level."""
        if self.cell_starts is None:
            return np.square(values).sum(axis=1)
        c, m = self.rows.shape
        sums = np.add.reduceat(values.reshape(c * m, *values.shape[2:]), self.cell_starts)
        return np.add.reduceat(sums**2, np.searchsorted(self.cell_starts, m * np.arange(c)))


def balance(sample: Sample, features: Features, residual: Floats, weight: Floats | None) -> Balance:
    """Assess the given weights, or find the balancing weights if there are none."""
    levels, k = sample.levels, len(sample.levels.labels)
    base, cell = levels.shares_within(sample.weight), sample.cells.code if sample.cells else None
    order = group_order(levels.code) if cell is None else np.lexsort((cell, levels.code))
    stride = max(min(len(base) // ROWS_FOR_MOMENTS, k // 500), 1)
    batch_of = partial(
        _batch, levels, cell, order, np.cumsum(levels.size), features, base, residual
    )
    sampled = map(batch_of, _similar(levels, features.count, stride))
    slope_variance, noise, within = _slope_moments(sampled, features.indicator)
    active = np.flatnonzero(slope_variance)
    reach = np.sqrt(within[: features.plain])

    chosen, rest = np.empty(len(base)), np.empty(len(base))
    used, variance, before, after = np.zeros((4, k))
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
            # A negative weight on an event could push a rate below zero.
            if sample.outcome_type.has_events:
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
        gap = np.abs(batch.gap[:, : features.plain])
        before[where] = gap.max(axis=1)
        after[where] = np.abs(imbalance[:, : features.plain]).max(axis=1)
        out_of_reach[where] = divide(gap, reach).max(axis=1) > 1.5 + 3 / np.sqrt(levels.size[where])

    in_threads(assess, _similar(levels, features.count), len(base) * features.count)
    lasting = np.maximum(variance - slope_variance @ within * levels.sums(base**2), 0)
    return Balance(chosen, rest, used, variance, lasting, before, after, out_of_reach)


def _similar(levels: Levels, width: int, stride: int = 1) -> Iterator[Ints]:
    """Sets of levels of about one size, with few enough rows to stay in the processor's cache."""
    by_size = np.argsort(levels.size, kind="stable")[::stride]
    sizes, start = levels.size[by_size], 0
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
    """`order` sorts the rows by level, and `ends` is where each level's end in that."""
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
    """For each feature: tau^2 by the method of moments, sigma^2, and its variance within levels.

    Products of distinct cells carry no noise, whatever its variance. Their expectation is
    linear in tau^2, through the level's covariance matrix, so correlated features share
    a slope and do not each claim it. Clusters raise sigma^2 for a feature that they share.
    An indicator that marks one cell of each level, as a block's does, shows only that cell's noise.
    """
    count = len(indicator)
    system, signal, scatter = np.zeros((count, count)), np.zeros(count), np.zeros(count)
    within, noise, freedom = np.zeros(count), 0.0, 0.0
    by_rows, by_cells, needed = np.zeros((3, count))
    for batch in batches:
        weighted = batch.features * batch.weight[:, None]
        size = 1 / (batch.weight**2).sum(axis=1)
        covariance = weighted @ batch.features.mT
        within += size @ covariance.diagonal(axis1=1, axis2=2)
        noise += size @ (batch.weight * batch.residual**2).sum(axis=1)
        freedom += (size - 1).sum()

        slope = (weighted @ batch.residual[..., None])[..., 0]
        squares = np.square(weighted)
        slope_noise = (squares @ batch.residual[..., None] ** 2)[..., 0]
        if batch.cell_starts is None:
            own = squares @ np.square(batch.features).mT
        else:
            by_rows += size @ slope_noise
            slope_noise = batch.cell_squares(weighted.mT * batch.residual[..., None])
            by_cells += size @ slope_noise
            own = np.stack(
                [
                    batch.cell_squares(weighted.mT * each[..., None])
                    for each in batch.features.swapaxes(0, 1)
                ],
                axis=2,
            )
            size = 1 / batch.cell_squares(batch.weight)

        # Precision of a squared slope when tau^2 is about a fiftieth of sigma^2.
        trust = (size / (1 + size / 50)) ** 2 * (size > 2.5)
        centring = (size / np.maximum(size - 1, 1))[:, None]
        excess = slope**2 - centring * slope_noise
        signal += trust @ excess
        scatter += trust**2 @ excess**2
        system += np.tensordot(trust, covariance**2 - centring[..., None] * own, axes=1)
        needed += trust * (1 / size + LEAST_REPEATED) @ covariance.diagonal(axis1=1, axis2=2) ** 2

    noise, within = noise / max(freedom, 1), within / max(freedom, 1)
    usable = (system.diagonal() > needed * indicator) & (within > LEAST_WITHIN) & (scatter > 0)
    variance = np.zeros(count)
    if usable.any():
        values, vectors = np.linalg.eigh((system + system.T)[np.ix_(usable, usable)] / 2)
        root = np.sqrt(np.maximum(values, 1e-9 * values[-1]))
        variance[usable] = nnls((vectors * root).T, signal[usable] @ vectors / root)[0]
    noise = max(noise - float(variance @ within), noise / 10)
    return variance, noise * np.maximum(divide(by_cells, by_rows), 1), within
