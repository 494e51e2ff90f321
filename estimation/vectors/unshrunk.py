"""Unpenalised effects of a vector's components, with robust variances."""

import numpy as np
from scipy.sparse import csr_array, lil_array

from manyarms.estimation.arrays import Floats, Ints, row_blocks, summing_matrix
from manyarms.estimation.data.sample import Sample
from manyarms.estimation.inference.student import StudentErrors
from manyarms.estimation.inference.variance import cluster_correlation, third_over_second
from manyarms.estimation.sparse.risk import SINGULAR, Risk
from manyarms.estimation.sparse.subset import forward_selection
from manyarms.estimation.vectors.adjustment import Spent

PRIOR_FREEDOM = 4.0  # the weight of the pooled variance beside a component's own


def needs_debiasing(n: int, k: int) -> bool:
    return k > n / 2


def unshrunk_effects(
    design: Floats, target: Floats, risk: Risk, selected: Ints, spent: Spent, sample: Sample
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
        inverse, used = _double_selection(unit, controls, n), len(controls)
        fitted = risk.minimiser(np.array(controls, int))
    else:
        inverse, used = np.linalg.pinv(unit.gram, rtol=SINGULAR / k, hermitian=True), k
        fitted = inverse @ unit.linear / scale
    residual = target - design @ fitted
    effect = inverse @ unit.linear / scale

    # Row i moves effect j by influence[i, j] times its residual. Single precision halves the
    # time of this product, and a variance needs no more.
    residual = residual - np.sqrt(sample.weight) * sample.unmeasured
    root = np.sqrt(sample.weight * sample.noisiness)
    influence = np.empty((n, k), np.float32)
    inverse = inverse.astype(np.float32)
    for block in row_blocks(n, k, 4_000_000):
        influence[block] = (design[block] / scale).astype(np.float32) @ inverse.T
        influence[block] *= root[block, None]
    variance, freedom, skew, effective, summary = _sandwich(
        influence, residual / root, sample.cluster, used, spent
    )
    errors = StudentErrors(effect, variance / (n * scale) ** 2, freedom, skew / (n * scale))
    return errors, effective, summary


def _sandwich(
    influence: Floats, residual: Floats, cluster: Ints | None, used: int, spent: Spent
) -> tuple[Floats, Floats, Floats, Floats, dict[str, float]]:
    """Variances of influence'residual, moderated where few rows or clusters carry a column.

    The regression `used` degrees of freedom, besides those that the covariates `spent`.
    """
    n, k = influence.shape
    spare = max(n - used - spent.rows, 1)
    pooled, correlation = float(residual @ residual / spare), 0.0
    own, total, cubes, concentration = np.zeros((4, k))
    for rows in row_blocks(n, k):
        part = influence[rows].astype(float)
        squares = np.square(part)
        own += residual[rows] ** 2 @ squares
        total += squares.sum(axis=0)
        cubes += np.einsum("ij,ij->j", squares, part)
        concentration += np.einsum("ij,ij->j", squares, squares)
    units = effective = total**2 / concentration
    errors, clumping, most = residual * np.sqrt(n / spare), np.ones(k), float(spare)
    if cluster is not None:
        count, size = int(cluster.max()) + 1, np.bincount(cluster)
        correlation = cluster_correlation(residual, cluster, np.zeros(count, int))
        adding, scoring = (summing_matrix(cluster, each, count) for each in (np.ones(n), residual))
        units = np.empty(k)
        for columns in row_blocks(k, n, 5_000_000):
            part = influence[:, columns].astype(float)
            own[columns] = ((scoring @ part) ** 2).sum(axis=0)
            apart, sums = adding @ part**2, adding @ part
            clumping[columns] = (sums**2).sum(axis=0) / apart.sum(axis=0)
            each = (1 - correlation) * apart + correlation * sums**2
            total[columns] = each.sum(axis=0)
            units[columns] = total[columns] ** 2 / (each**2).sum(axis=0)
            # A cluster's rows are skewed alone, and together as far as they are correlated.
            cubes[columns] += correlation * ((sums**2 * sums).sum(axis=0) - cubes[columns])
        most = max(count - 1 - max(used * (clumping.mean() - 1) / size.mean(), 0), 1)
    # Fitting a column that is constant within clusters costs a cluster, not a row. The
    # column's own cost is counted below.
    others = (used - 1) * max(clumping.mean(), 1) / n
    own /= np.maximum(1 - spent.of_components - others, 0.25)
    # A column carried by m units has m - 1 degrees of freedom, and residuals that are too
    # small by (m - 1) / m; the two cancel in `units * own`. Large clusters need no prior, and
    # may hold an effect of their own that the pooled variance knows nothing of.
    borrowed = np.maximum(PRIOR_FREEDOM * np.minimum(units / effective, 1), 2 - units)
    freedom = units - 1 + borrowed
    variance = (units * own + borrowed * pooled * total) / freedom
    skew = ((units - 1) / freedom - 1 / 3) * third_over_second(errors, effective) * cubes / total
    summary = {"residual_variance": pooled, "cluster_correlation": correlation}
    return variance, np.minimum(freedom, most), skew, effective, summary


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
