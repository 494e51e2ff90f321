"""Unpenalised effects of a vector's components, with robust variances."""

import numpy as np
from scipy.sparse import csr_array, lil_array

from manyarms.estimation.arrays import Floats, Ints, row_blocks, summing_matrix
from manyarms.estimation.data.sample import Sample
from manyarms.estimation.inference.student import StudentErrors
from manyarms.estimation.inference.variance import cluster_correlation
from manyarms.estimation.sparse.risk import Risk
from manyarms.estimation.sparse.subset import forward_selection

PRIOR_FREEDOM = 4.0  # the weight of the pooled variance beside a component's own
# The sandwich takes the nuisance models as given. This margin for their error is empirical:
# it keeps false discoveries under 5% in benchmarks/intervals.py.
NUISANCE_MARGIN = 1.06


def needs_debiasing(n: int, k: int) -> bool:
    return k > n / 2


def unshrunk_effects(
    design: Floats, target: Floats, risk: Risk, selected: Ints, sample: Sample
) -> tuple[StudentErrors, Floats, dict[str, float]]:
    """Least squares, or double selection when k is near n; and each effective size.

    `risk` is the squared error of `target` on `design`; `selected` are the columns that matter.
    """
    n, k = design.shape
    scale = np.sqrt(risk.diagonal)
    unit = Risk(risk.linear / scale, risk.gram / np.outer(scale, scale))
    inverse: Floats | csr_array
    if needs_debiasing(n, k):
        controls = _independent(unit, selected[: n // 4])
        inverse, spent = _double_selection(unit, controls, n), len(controls)
        fitted = risk.minimiser(np.array(controls, int))
    else:
        inverse, spent = np.linalg.pinv(unit.gram, hermitian=True), k
        fitted = inverse @ unit.linear / scale
    residual = (target - design @ fitted) * np.sqrt(n / max(n - spent - 1, 1))
    effect = inverse @ unit.linear / scale

    # Row i moves effect j by influence[i, j] times its residual. Single precision halves the
    # time of this product, and a variance needs no more.
    root = np.sqrt(sample.weight)
    influence = np.empty((n, k), np.float32)
    inverse = inverse.astype(np.float32)
    for block in row_blocks(n, k, 4_000_000):
        influence[block] = (design[block] / scale).astype(np.float32) @ inverse.T
        influence[block] *= root[block, None]
    variance, freedom, effective, summary = _sandwich(
        influence, residual / root, sample.cluster, spent
    )
    if not sample.covariates.empty:
        variance *= NUISANCE_MARGIN
    if sample.binary:
        # One more event at the most influential row: a component given to a handful of
        # people cannot be certain because they all happened to fare alike.
        variance += np.maximum(influence.max(axis=0), -influence.min(axis=0)) ** 2
    errors = StudentErrors(effect, variance / (n * scale) ** 2, freedom, np.zeros(k))
    return errors, effective, summary


def _sandwich(
    influence: Floats, residual: Floats, cluster: Ints | None, spent: int
) -> tuple[Floats, Floats, Floats, dict[str, float]]:
    """Variances of influence'residual, moderated where few rows or clusters carry a column."""
    n, k = influence.shape
    pooled, correlation = float(np.mean(residual**2)), 0.0
    own, total, concentration = np.zeros((3, k))
    for rows in row_blocks(n, k):
        squares = np.square(influence[rows], dtype=float)
        own += residual[rows] ** 2 @ squares
        total += squares.sum(axis=0)
        concentration += np.einsum("ij,ij->j", squares, squares)
    effective = total**2 / concentration
    units = effective
    if cluster is not None:
        count = int(cluster.max()) + 1
        correlation = cluster_correlation(residual, cluster, np.zeros(count, int))
        adding, scoring = (summing_matrix(cluster, each, count) for each in (np.ones(n), residual))
        units, clumping = np.empty((2, k))
        for columns in row_blocks(k, n, 5_000_000):
            part = influence[:, columns].astype(float)
            own[columns] = ((scoring @ part) ** 2).sum(axis=0)
            apart, together = adding @ part**2, (adding @ part) ** 2
            clumping[columns] = together.sum(axis=0) / apart.sum(axis=0)
            each = (1 - correlation) * apart + correlation * together
            total[columns] = each.sum(axis=0)
            units[columns] = total[columns] ** 2 / (each**2).sum(axis=0)
        # Fitting a column that is constant within clusters costs a cluster, not a row.
        own *= max((n - spent) / max(n - spent * clumping.mean(), n / 4), 1)
    # A column carried by m units has m - 1 degrees of freedom, and residuals that are too
    # small by (m - 1) / m; the two cancel in `units * own`.
    freedom = units - 1 + PRIOR_FREEDOM
    variance = (units * own + PRIOR_FREEDOM * pooled * total) / freedom
    summary = {"residual_variance": pooled, "cluster_correlation": correlation}
    return variance, freedom, effective, summary


def _independent(unit: Risk, columns: Ints) -> list[int]:
    return [int(columns[j]) for j in forward_selection(unit.take(columns), [], len(columns))]


def _double_selection(unit: Risk, controls: list[int], n: int) -> csr_array:
    """Row j regresses on j, the columns that predict Y, and the columns that predict j."""
    k = len(unit.linear)
    inverse = lil_array((k, k))
    for j in range(k):
        others, own = [column for column in controls if column != j], Risk(unit.gram[j], unit.gram)
        # Select at the noise level that is left, which falls as close relatives come in.
        for _ in range(3):
            left = 1 + own.value(own.minimiser(np.array(others, int)))
            least = max(float(left), 1e-3) * (2 * np.log(k) + 4) / n
            grown = forward_selection(own, others, len(others) + 10, least, barred=j)
            if len(grown) == len(others):
                break
            others = grown
        row = -own.minimiser(np.array(others, int))
        row[j] = 1.0
        members = np.flatnonzero(row)
        inverse[j, members] = row[members] / max(row @ unit.gram[j], 1e-10)
    return csr_array(inverse)
