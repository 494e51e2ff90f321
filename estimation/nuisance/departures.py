"""Search for what an additive, straight model of a vector misses: pairs, and bent doses.

This is only a screen, on the model's residuals e. A pair's statistic is the contrast of the mean e
in its four cells, both - first - second + neither, which neither component's own effect can move.
Two products of the sparse indicators give it for every pair. A dose's statistic is the lack of fit
of a line to the mean e in a few bins. nuisance/confirmation.py then tests the few that stand out.
"""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csc_array, csr_array
from scipy.special import chdtrc

from manyarms.estimation.data.sample import Sample
from manyarms.estimation.numerics.arrays import (
    Floats,
    Ints,
    divide,
    group_sums,
    row_blocks,
    thinned,
)
from manyarms.estimation.numerics.design import THIN
from manyarms.estimation.numerics.matrices import cross, dense

FEWEST_ROWS = 30  # in each cell of a pair, and beyond each knot; fewer show too little
FEW_DOSES = 7  # distinct values, each of which may then have its own effect
KNOTS = (0.25, 0.5, 0.75, 0.9)  # quantiles of the doses that are not zero
ROWS_FOR_DOSES = 50_000  # what they cannot show of a bend is too weak to bias much
PASSING = 0.5  # terms that chance alone is expected to bring past the screen
MOST_CANDIDATES = 60  # each costs a regression


@dataclass(frozen=True)
class Pair:
    """A pair of components that may act together."""

    members: tuple[int, int]  # positions among the kept components


@dataclass(frozen=True)
class Curve:
    """A dose whose effect may bend at some knots."""

    members: tuple[int]
    knots: tuple[float, ...]


def thresholds(sample: Sample) -> Floats:
    """Give the value above which a row counts as having each component.

    That is 0, unless nearly everyone has some of a dose. It is then the mean.
    """
    components = sample.components
    is_usual = components.size[components.kept] > len(sample.outcome) - FEWEST_ROWS
    return np.where(is_usual & ~components.binary, components.mean, 0)


def candidates(sample: Sample, residual: Floats) -> tuple[list[Pair | Curve], int]:
    """List the terms that pass the screen, the clearest first, and count all that were searched."""
    noise = float(np.mean((sample.weight * residual) ** 2)) or 1.0
    pairs, of_pairs = _pair_p_values(sample, residual, noise)
    curves, of_curves = _curve_p_values(sample, residual, noise)
    p = np.append(of_curves, of_pairs)
    passed = np.flatnonzero(p * len(p) < PASSING)
    terms: list[Pair | Curve] = []
    for j in passed[np.argsort(p[passed], kind="stable")][:MOST_CANDIDATES]:
        if j < len(curves):
            terms.append(curves[j])
        else:
            first, second = pairs[:, j - len(curves)].tolist()
            terms.append(Pair((first, second)))
    return terms, len(p)


def _pair_p_values(sample: Sample, residual: Floats, noise: float) -> tuple[Ints, Floats]:
    """Give the (2, m) pairs whose four cells are large enough, and each one's p-value."""
    counts, totals = _shared_sums(sample, [sample.weight, sample.weight * residual])
    first, second = np.nonzero(np.triu(counts >= FEWEST_ROWS, 1))

    def cells(sums: Floats, whole: float) -> Floats:
        both, one, other = sums[first, second], sums[first, first], sums[second, second]
        return np.array([both, one - both, other - both, whole - one - other + both])

    mass = cells(counts, sample.mass)
    enough = (mass >= FEWEST_ROWS).all(axis=0)
    means = cells(totals, float(sample.weight @ residual))[:, enough] / mass[:, enough]
    statistic = ([1, -1, -1, 1] @ means) ** 2 / (noise * (1 / mass[:, enough]).sum(axis=0))
    return np.array([first, second])[:, enough], chdtrc(1, statistic)


def _shared_sums(sample: Sample, values: list[Floats]) -> list[Floats]:
    """Sum each of some (n,) values over the rows that have both of every two components."""
    matrix, above = sample.components.values, thresholds(sample)
    if isinstance(matrix, csr_array) and matrix.nnz < THIN * matrix.shape[0] * matrix.shape[1]:
        data = 1.0 * (matrix.data > above[matrix.indices])
        having = csr_array((data, matrix.indices, matrix.indptr), shape=matrix.shape)
        return [cross(having, having, each) for each in values]
    sums: list[Floats] = [np.zeros((len(above), len(above))) for _ in values]
    for rows in row_blocks(*matrix.shape):
        block = (dense(matrix[rows]) > above).astype(np.float32)
        for total, each in zip(sums, values, strict=True):
            total += (block.T * each[rows].astype(np.float32)) @ block
    return sums


def _curve_p_values(sample: Sample, residual: Floats, noise: float) -> tuple[list[Curve], Floats]:
    """Give a curve for each dose that has room to bend, and the p-value of a line's lack of fit."""
    components, curves, p = sample.components, [], []
    doses = np.flatnonzero(~components.binary)
    if not len(doses):
        return [], np.empty(0)
    rows = (
        slice(None)
        if isinstance(components.values, csr_array)
        else thinned(len(residual), ROWS_FOR_DOSES)
    )
    matrix = csc_array(components.values[rows][:, doses])
    weight, pull = sample.weight[rows], (sample.weight * residual)[rows]
    whole, whole_pull = weight.sum(), pull.sum()
    for place, j in enumerate(doses.tolist()):
        own = slice(*matrix.indptr[place : place + 2])
        dose, takers = matrix.data[own], matrix.indices[own]
        knots = _knots(dose, len(weight) - len(dose))
        if not len(knots):
            continue
        # The bins are: under the first knot, at it, up to each later one, beyond, and zero.
        bins, count = np.searchsorted(knots, dose) + (dose >= knots[0]), len(knots) + 3
        mass, sums, totals = (
            group_sums(bins, x, count)
            for x in (weight[takers], pull[takers], weight[takers] * dose)
        )
        mass[-1], sums[-1] = whole - mass.sum(), whole_pull - sums.sum()
        centred = divide(totals, mass) - totals.sum() / whole
        explained = whole_pull**2 / whole + (sums @ centred) ** 2 / (mass @ centred**2)
        left = divide(sums**2, mass * (mass > 1e-6)).sum() - explained
        curves.append(Curve((j,), tuple(knots.tolist())))
        p.append(chdtrc(max(np.count_nonzero(mass > 1e-6) - 2, 1), max(left, 0) / noise))
    return curves, np.array(p)


def _knots(dose: Floats, zeros: int) -> Floats:
    """Choose where a dose may bend, from its values that are not zero and the count that are."""
    values = np.sort(dose)
    knots = np.unique(values)
    if len(knots) > FEW_DOSES:
        knots = np.unique(np.quantile(values, (0, *KNOTS) if zeros else KNOTS, method="lower"))
    below = np.searchsorted(values, knots) + zeros * (knots > 0)
    above = len(values) - np.searchsorted(values, knots, "right") + zeros * (knots < 0)
    return knots[np.minimum(below, above) >= FEWEST_ROWS]
