"""Unpenalised effects of a vector's components, with robust variances."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg.lapack import dpotri
from scipy.sparse import csr_array, lil_array

from manyarms.estimation.arrays import Floats, Ints, pivoted_cholesky
from manyarms.estimation.data.sample import Sample
from manyarms.estimation.inference.student import StudentErrors
from manyarms.estimation.inference.variance import cluster_correlation, third_over_second
from manyarms.estimation.matrices import weighted
from manyarms.estimation.models.design import Design
from manyarms.estimation.sparse.risk import SINGULAR, Risk
from manyarms.estimation.sparse.subset import forward_selection
from manyarms.estimation.vectors.adjustment import Spent
from manyarms.estimation.vectors.influence import Influence, influence_sums

PRIOR_FREEDOM = 4.0  # the weight of the pooled variance beside a component's own


@dataclass(frozen=True)
class Unshrunk:
    errors: StudentErrors
    modelled: Floats  # (k,) the variance if a component's rows were as noisy as the others
    effective_n: Floats
    diagnostics: dict[str, float]


def needs_debiasing(n: int, k: int) -> bool:
    return k > n / 2


def unshrunk_effects(
    design: Design, target: Floats, risk: Risk, selected: Ints, spent: Spent, sample: Sample
) -> Unshrunk:
    """Least squares, or double selection when k is near n.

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
        inverse, used = _inverse(unit.gram), k
        fitted = inverse @ unit.linear / scale
    residual = target - design.times(fitted)
    effect = inverse @ unit.linear / scale

    # Row i moves effect j by influence[i, j] times its residual. Single precision halves the
    # time of this product, and a variance needs no more once its columns are near 1 in size.
    root = np.sqrt(sample.weight * sample.noisiness)
    residual = (residual - np.sqrt(sample.weight) * sample.unmeasured) / root
    size = np.sqrt(np.maximum(inverse.diagonal(), 1))
    influence = design.scaled(root).mixer(1 / scale, weighted(inverse, 1 / size).T)
    return _sandwich(effect, size / (n * scale), influence, residual, sample.cluster, used, spent)


def _inverse(gram: Floats) -> Floats:
    """Of a matrix with a unit diagonal; the pseudo-inverse if it is singular."""
    root, order, dropped = pivoted_cholesky(gram, SINGULAR)
    if len(dropped):
        return np.linalg.pinv(gram, rtol=SINGULAR / len(gram), hermitian=True)
    upper, back = dpotri(root)[0], np.argsort(order)
    return (upper + np.triu(upper, 1).T)[np.ix_(back, back)]


def _sandwich(
    effect: Floats,
    size: Floats,
    influence: Influence,
    residual: Floats,
    cluster: Ints | None,
    used: int,
    spent: Spent,
) -> Unshrunk:
    """Variances of `size` times influence'residual, moderated where few units carry a column.

    The regression `used` degrees of freedom, besides those that the covariates `spent`.
    """
    n, k = len(residual), len(spent.of_components)
    spare = max(n - used - spent.rows, 1)
    pooled, correlation = float(residual @ residual / spare), 0.0
    if cluster is not None:
        correlation = cluster_correlation(residual, cluster, np.zeros(cluster.max() + 1, int))
    sums = influence_sums(influence, k, residual, cluster, correlation)
    own, total, cubes, clumping = sums.own, sums.total, sums.cubes, sums.clumping
    units, effective = sums.units, sums.rows
    errors, most = residual * np.sqrt(n / spare), float(spare)
    if cluster is not None:
        count = int(cluster.max()) + 1
        most = max(count - 1 - max(used * (clumping.mean() - 1) * count / n, 0), 1)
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
    judged = StudentErrors(effect, variance * size**2, np.minimum(freedom, most), skew * size)
    return Unshrunk(judged, pooled * total * size**2, effective, summary)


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
