"""Smooth functions of the covariates, and ridge regression of many targets at once on them."""

from itertools import combinations

import numpy as np

from manyarms.estimation.data.covariates import Covariates
from manyarms.estimation.numerics.arrays import Floats, Ints, divide, row_blocks
from manyarms.estimation.numerics.matrices import Matrix, cross, squares

# How many of the most prognostic covariates get each kind of term. More would cost time.
MOST_SQUARES, MOST_SPLINES, MOST_INTERACTING, MOST_CATEGORY_VALUES = 10, 20, 6, 100
LARGEST_PRODUCT = 16  # four standard deviations, squared, so that no outlier decides a slope
KNOTS = (0.1, 0.3, 0.5, 0.7, 0.9)  # quantiles, so that each piece of a spline has rows
# A smaller scale is a heavier ridge penalty, so a curve must earn its place beside a line.
SPLINE_SCALE, SQUARE_SCALE, PRODUCT_SCALE = 0.3, 0.2, 0.15
PENALTIES = np.append(np.geomspace(1e-9, 1e-3, 4), np.geomspace(3e-3, 1e3, 14))  # none to total
DF_COST = 1.4  # in generalised cross-validation, against undersmoothing (Kim and Gu 2004)


def most_prognostic(
    covariates: Covariates, outcome: Floats, weight: Floats | float = 1.0
) -> tuple[Ints, Ints]:
    """The dense columns by their covariance with the outcome, and those that are continuous."""
    order = np.argsort(-np.abs(((outcome - outcome.mean()) * weight) @ covariates.dense))
    return order, order[covariates.continuous[order]]


def product(these: Floats, those: Floats) -> Floats:
    return np.clip(these * those, -LARGEST_PRODUCT, LARGEST_PRODUCT)


def spline_basis(covariates: Covariates, outcome: Floats, first: Floats | None = None) -> Floats:
    """(n, q): linear splines, squares and products of the covariates, after any `first` columns."""
    dense = covariates.dense
    first = dense[:, :0] if first is None else first
    strongest, continuous = most_prognostic(covariates, outcome)
    knots = {j: np.unique(np.quantile(dense[:, j], KNOTS)) for j in continuous[:MOST_SPLINES]}
    pairs = list(combinations(strongest[:MOST_INTERACTING], 2))
    width = first.shape[1] + sum(len(its) + 1 for its in knots.values()) + len(pairs)
    basis = np.empty((len(dense), width))
    for rows in row_blocks(*basis.shape):
        part, columns = np.ascontiguousarray(dense[rows].T), [first[rows].T]
        for j, its in knots.items():
            columns.append(SPLINE_SCALE * np.abs(part[j] - its[:, None]))
            columns.append(SQUARE_SCALE * product(part[j], part[j]))
        columns += [PRODUCT_SCALE * product(part[i], part[j]) for i, j in pairs]
        basis[rows] = np.vstack(columns).T
    return basis


def plain_basis(covariates: Covariates) -> Floats:
    """(n, p): the dense covariates, and indicators for each large category's commonest values."""
    columns = [covariates.dense]
    for codes in covariates.categories:
        commonest = np.argsort(-np.bincount(codes), kind="stable")[:MOST_CATEGORY_VALUES]
        columns.append((codes[:, None] == commonest).astype(float))
    return np.hstack(columns)


class Ridge:
    """Trained on the rows with weight. Generalised cross-validation picks each target's penalty.

    It takes over `basis`, and centres it.
    """

    def __init__(self, basis: Floats, weight: Floats) -> None:
        self._weight, self._rows = weight / weight.sum(), np.count_nonzero(weight)
        self._basis = basis
        basis -= self._weight @ basis
        self._left_over = self._weight @ self._basis  # rounding, which a large mean would magnify
        values, self._axes = np.linalg.eigh(cross(self._basis, self._basis, self._weight))
        self._values = np.maximum(values, 0)[:, None]

    def fit(self, targets: Matrix) -> tuple[Floats, Floats]:
        """The means (k,) and slopes (p, k) of the (n, k) targets."""
        mean = self._weight @ targets
        variance = squares(targets, self._weight, mean)
        moments = cross(self._basis, targets, self._weight) - np.outer(self._left_over, mean)
        moments = self._axes.T @ moments
        give = 1 / (self._values + PENALTIES)
        kept = self._values * give
        unexplained = np.maximum(variance - (give * (2 - kept)).T @ moments**2, 0)
        spare = np.maximum(1 - (1 + DF_COST * kept.sum(axis=0)) / self._rows, 0)
        best = divide(unexplained, spare[:, None] ** 2, np.inf)[::-1].argmin(axis=0)
        return mean, self._axes @ (give[:, ::-1][:, best] * moments)

    def predict(self, fit: tuple[Floats, Floats], rows: np.ndarray | slice) -> Floats:
        predicted = self._basis[rows] @ fit[1]
        predicted += fit[0]
        return predicted
