"""A vector's unpenalised effects, with each row's influence on them.

They are least squares of the pseudo-outcome on the design. Where k is near n or above it, each is
debiased by double selection (Belloni, Chernozhukov and Hansen 2014), which assumes sparsity.
"""

import numpy as np
from scipy.linalg.lapack import dpotri
from scipy.sparse import csr_array, lil_array

from manyarms.estimation.data.sample import Sample
from manyarms.estimation.estimators.vectors.scores import VectorScores
from manyarms.estimation.inference.vectors import VectorInfluence
from manyarms.estimation.numerics.arrays import Floats, Ints
from manyarms.estimation.numerics.matrices import pivoted_cholesky, weighted
from manyarms.estimation.sparse.risk import SINGULAR, Risk
from manyarms.estimation.sparse.subset import forward_selection

ROWS_PER_EFFECT = 2  # with fewer, least squares would more than double each variance
ROWS_PER_CONTROL = 4  # which leaves rows for each component's own relatives, and for the noise
ROUNDS, ADDED_EACH_ROUND = 3, 10  # of a component's relatives, as the noise that is left falls
LEAST_LEFT = 1e-3  # of a component's variance, or a near copy would let every other one in
MARGIN = 4  # on the squared t of a relative, beyond 2 log k, since k selections are made


def needs_debiasing(n: int, k: int) -> bool:
    """Say whether there are too few rows for each effect for plain least squares."""
    return n < ROWS_PER_EFFECT * k


def least_squares(
    sample: Sample, scores: VectorScores, risk: Risk, selected: Ints
) -> VectorInfluence:
    """Give the unpenalised effects, by double selection if the rows are few, with their influence.

    `risk` is the scores' squared error, and `selected` are the columns that matter.
    """
    design, (n, k) = scores.design, scores.design.shape
    scale = np.sqrt(risk.diagonal)
    unit = Risk(risk.linear / scale, risk.gram / np.outer(scale, scale))
    inverse: Floats | csr_array
    if needs_debiasing(n, k):
        controls = _independent(unit, selected[: n // ROWS_PER_CONTROL])
        inverse, used = _double_selection(unit, controls, n), len(controls)
        fitted = risk.minimiser(np.array(controls, int))
    else:
        inverse, used = _inverse(unit.gram), k
        fitted = inverse @ unit.linear / scale
    root = np.sqrt(sample.weight * sample.noisiness)
    residual = scores.target - design.times(fitted)
    size, bias = np.sqrt(np.maximum(inverse.diagonal(), 1)), np.zeros(k)
    if scores.unfitted is not None:
        pull = (np.sqrt(sample.weight) * scores.unfitted) @ design.values
        bias = inverse @ (pull / n / scale) / scale
    return VectorInfluence(
        estimate=inverse @ unit.linear / scale,
        size=size / (n * scale),
        rows=design.scaled(root).mixer(1 / scale, weighted(inverse, 1 / size).T),
        residual=(residual - np.sqrt(sample.weight) * sample.calibration_error) / root,
        effects_df=used,
        covariates_df=scores.covariates_df,
        leverage=scores.leverage,
        extra=bias**2,
    )


def _inverse(gram: Floats) -> Floats:
    """Invert a matrix with a unit diagonal, or give its pseudo-inverse if it is singular."""
    root, order, dropped = pivoted_cholesky(gram, SINGULAR)
    if len(dropped):
        return np.linalg.pinv(gram, rtol=SINGULAR / len(gram), hermitian=True)
    upper, back = dpotri(root)[0], np.argsort(order)
    return (upper + np.triu(upper, 1).T)[np.ix_(back, back)]


def _independent(unit: Risk, columns: Ints) -> list[int]:
    return [int(columns[j]) for j in forward_selection(unit.take(columns), [], len(columns))]


def _double_selection(unit: Risk, controls: list[int], n: int) -> csr_array:
    """Give a sparse inverse whose row j comes from double selection for component j.

    It regresses on j, on the columns that predict Y, and on the columns that predict j.
    """
    k = len(unit.linear)
    inverse = lil_array((k, k))
    for j in range(k):
        others, own = [column for column in controls if column != j], Risk(unit.gram[j], unit.gram)
        for _ in range(ROUNDS):
            left = 1 + own.value(own.minimiser(np.array(others, int)))
            least = max(float(left), LEAST_LEFT) * (2 * np.log(k) + MARGIN) / n
            grown = forward_selection(own, others, len(others) + ADDED_EACH_ROUND, least, barred=j)
            if len(grown) == len(others):
                break
            others = grown
        row = -own.minimiser(np.array(others, int))
        row[j] = 1.0
        members = np.flatnonzero(row)
        inverse[j, members] = row[members] / max(row @ unit.gram[j], 1e-10)
    return csr_array(inverse)
