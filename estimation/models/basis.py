"""Ridge regression of many targets at once on smooth functions of the covariates."""

from itertools import combinations

import numpy as np

from manyarms.estimation.arrays import Floats, divide, row_blocks
from manyarms.estimation.data.covariates import Covariates

MOST_CURVED, MOST_INTERACTING, MOST_CATEGORY_VALUES = 20, 6, 100
PENALTIES = np.append(np.geomspace(1e-9, 1e-3, 4), np.geomspace(3e-3, 1e3, 14))


def curved_basis(covariates: Covariates, outcome: Floats) -> Floats:
    """(n, q): the covariates' bends and products, scaled down.

    A smaller scale is a heavier ridge penalty, so a curve must earn its place.
    """
    dense = covariates.dense
    strongest = np.argsort(-np.abs((outcome - outcome.mean()) @ dense))
    extras: list[Floats] = [np.empty((len(dense), 0))]
    for j in strongest[covariates.continuous[strongest]][:MOST_CURVED]:
        knots = np.unique(np.quantile(dense[:, j], [0.1, 0.3, 0.5, 0.7, 0.9]))
        extras += [0.3 * np.abs(dense[:, j] - knot) for knot in knots]
        extras.append(0.2 * np.minimum(dense[:, j] ** 2, 25))
    for i, j in combinations(strongest[:MOST_INTERACTING], 2):
        extras.append(0.15 * np.clip(dense[:, i] * dense[:, j], -25, 25))
    return np.column_stack(extras)


def plain_basis(covariates: Covariates) -> Floats:
    """(n, p): the dense covariates, and indicators for each large category's commonest values."""
    columns = [covariates.dense]
    for codes in covariates.categories:
        commonest = np.argsort(-np.bincount(codes), kind="stable")[:MOST_CATEGORY_VALUES]
        columns.append((codes[:, None] == commonest).astype(float))
    return np.hstack(columns)


class Ridge:
    """Trained on the rows with weight. Generalised cross-validation picks each target's penalty."""

    def __init__(self, basis: Floats, weight: Floats) -> None:
        self._weight, self._rows = weight / weight.sum(), np.count_nonzero(weight)
        self._basis = basis - self._weight @ basis
        values, self._axes = np.linalg.eigh((self._basis.T * self._weight) @ self._basis)
        self._values = np.maximum(values, 0)[:, None]

    def fit(self, targets: Floats) -> tuple[Floats, Floats]:
        """The means (k,) and slopes (p, k) of the (n, k) targets."""
        mean = self._weight @ targets
        moments, variance = np.zeros((self._basis.shape[1], len(mean))), np.zeros(len(mean))
        for rows in row_blocks(*targets.shape):
            centred = targets[rows] - mean
            moments += (self._basis[rows].T * self._weight[rows]) @ centred
            variance += self._weight[rows] @ np.square(centred, out=centred)
        moments = self._axes.T @ moments
        give = 1 / (self._values + PENALTIES)
        kept = self._values * give
        unexplained = np.maximum(variance - (give * (2 - kept)).T @ moments**2, 0)
        # Charging 1.4 for each degree of freedom is the usual guard against undersmoothing.
        spare = np.maximum(1 - (1 + 1.4 * kept.sum(axis=0)) / self._rows, 0)
        best = divide(unexplained, spare[:, None] ** 2, np.inf)[::-1].argmin(axis=0)
        return mean, self._axes @ (give[:, ::-1][:, best] * moments)

    def predict(self, fit: tuple[Floats, Floats], rows: np.ndarray | slice) -> Floats:
        return fit[0] + self._basis[rows] @ fit[1]
