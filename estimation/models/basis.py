"""Ridge regression of many targets at once on smooth functions of the covariates."""

from itertools import combinations

import numpy as np

from manyarms.estimation.arrays import Floats, divide, row_blocks
from manyarms.estimation.data.covariates import Covariates
from manyarms.estimation.matrices import Matrix, cross, squares

MOST_CURVED, MOST_INTERACTING, MOST_CATEGORY_VALUES = 20, 6, 100
PENALTIES = np.append(np.geomspace(1e-9, 1e-3, 4), np.geomspace(3e-3, 1e3, 14))


def curved_basis(covariates: Covariates, outcome: Floats, first: Floats | None = None) -> Floats:
    """(n, q): the covariates' bends and products, scaled down, after any `first` columns.

    A smaller scale is a heavier ridge penalty, so a curve must earn its place.
    """
    dense = covariates.dense
    first = dense[:, :0] if first is None else first
    strongest = np.argsort(-np.abs((outcome - outcome.mean()) @ dense))
    curved = strongest[covariates.continuous[strongest]][:MOST_CURVED]
    knots = [np.unique(np.quantile(dense[:, j], [0.1, 0.3, 0.5, 0.7, 0.9])) for j in curved]
    pairs = list(combinations(strongest[:MOST_INTERACTING], 2))
    basis = np.empty((len(dense), first.shape[1] + sum(map(len, knots)) + len(knots) + len(pairs)))
    for rows in row_blocks(*basis.shape):
        part, columns = np.ascontiguousarray(dense[rows].T), [first[rows].T]
        for j, its in zip(curved, knots, strict=True):
            columns += [0.3 * np.abs(part[j] - its[:, None]), 0.2 * np.minimum(part[j] ** 2, 25)]
        columns += [0.15 * np.clip(part[i] * part[j], -25, 25) for i, j in pairs]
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
        # Charging 1.4 for each degree of freedom is the usual guard against undersmoothing.
        spare = np.maximum(1 - (1 + 1.4 * kept.sum(axis=0)) / self._rows, 0)
        best = divide(unexplained, spare[:, None] ** 2, np.inf)[::-1].argmin(axis=0)
        return mean, self._axes @ (give[:, ::-1][:, best] * moments)

    def predict(self, fit: tuple[Floats, Floats], rows: np.ndarray | slice) -> Floats:
        predicted = self._basis[rows] @ fit[1]
        predicted += fit[0]
        return predicted
