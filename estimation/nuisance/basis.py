"""Smooth functions of the covariates, and ridge regression of many targets at once on them.

The one basis of levels and vectors has linear splines, |x - knot|, which are straight beyond the
outer knots; squares and products; and the strongest covariates' splines times the others.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from manyarms.estimation.data.covariates import Covariates
from manyarms.estimation.numerics.arrays import Floats, Ints, divide, row_blocks, thinned
from manyarms.estimation.numerics.matrices import Matrix, cross, squares

# How many of the most prognostic covariates get each kind of term. More would cost time.
MOST_SQUARES, MOST_SPLINES, MOST_INTERACTING, MOST_CATEGORY_VALUES = 10, 20, 6, 100
MOST_BENT_PRODUCTS = 3
LARGEST_PRODUCT = 16  # four standard deviations, squared, so that no outlier decides a slope
ROWS_FOR_KNOTS = 100_000  # which place a quantile closely enough
KNOTS = (0.1, 0.3, 0.5, 0.7, 0.9)  # quantiles, so that each piece of a spline has rows
# A smaller scale is a heavier ridge penalty, so a curve must earn its place beside a line.
SPLINE_SCALE, SQUARE_SCALE, PRODUCT_SCALE = 0.3, 0.2, 0.15
PENALTIES = np.append(np.geomspace(1e-9, 1e-3, 4), np.geomspace(3e-3, 1e3, 14))  # none to total
DF_COST = 1.4  # in generalised cross-validation, against undersmoothing (Kim and Gu 2004)


def most_prognostic(
    covariates: Covariates, outcome: Floats, weight: Floats | float = 1.0
) -> tuple[Ints, Ints]:
    """Order the dense columns by covariance with the outcome, and then the continuous ones."""
    order = np.argsort(-np.abs(((outcome - outcome.mean()) * weight) @ covariates.dense))
    return order, order[covariates.continuous[order]]


def product(these: Floats, those: Floats) -> Floats:
    """Multiply two standardised columns, clipped so that no outlier decides a slope."""
    return np.clip(these * those, -LARGEST_PRODUCT, LARGEST_PRODUCT)


@dataclass(frozen=True)
class Term:
    """A dense column or its distance from a `knot`, times any `other` column."""

    scale: float
    column: int
    knot: float | None = None
    other: int | None = None

    def at(self, columns: Floats) -> Floats:
        """Give its values, from the (p, m) dense columns of some rows."""
        values = columns[self.column]
        values = values if self.knot is None else np.abs(values - self.knot)
        return self.scale * (values if self.other is None else product(values, columns[self.other]))


def smooth_terms(covariates: Covariates, outcome: Floats) -> list[Term]:
    """List the splines, squares and products of the covariates that best predict the outcome."""
    strongest, continuous = most_prognostic(covariates, outcome)
    some, interacting = (
        covariates.dense[thinned(len(outcome), ROWS_FOR_KNOTS)],
        strongest[:MOST_INTERACTING],
    )
    terms = [Term(PRODUCT_SCALE, i, None, j) for i, j in combinations(interacting, 2)]
    for place, j in enumerate(continuous[:MOST_SPLINES]):
        knots = np.quantile(some[:, j], KNOTS)
        terms += [Term(SPLINE_SCALE, j, knot) for knot in np.unique(knots)]
        terms.append(Term(SQUARE_SCALE, j, None, j))
        if place < MOST_BENT_PRODUCTS:
            terms += [
                Term(PRODUCT_SCALE, j, knots[len(knots) // 2], i) for i in interacting if i != j
            ]
    return terms


def evaluate(terms: Sequence[Term], dense: Floats, first: Floats | None = None) -> Floats:
    """Give the (n, q) values of the terms, after any `first` columns."""
    first = dense[:, :0] if first is None else first
    basis = np.empty((len(dense), first.shape[1] + len(terms)))
    for rows in row_blocks(len(basis), basis.shape[1], 200_000):
        columns = np.ascontiguousarray(dense[rows].T)
        basis[rows] = np.vstack([first[rows].T, *(term.at(columns) for term in terms)]).T
    return basis


def spline_basis(covariates: Covariates, outcome: Floats, first: Floats | None = None) -> Floats:
    """Give the (n, q) values of all the smooth terms, after any `first` columns."""
    return evaluate(smooth_terms(covariates, outcome), covariates.dense, first)


def plain_basis(covariates: Covariates) -> Floats:
    """Give the dense covariates, with indicators for each large category's commonest values."""
    columns = [covariates.dense]
    for codes in covariates.categories:
        commonest = np.argsort(-np.bincount(codes), kind="stable")[:MOST_CATEGORY_VALUES]
        columns.append((codes[:, None] == commonest).astype(float))
    return np.hstack(columns)


class Ridge:
    """Ridge regression on the rows that have weight, tuned by generalised cross-validation.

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
        """Give the means (k,) and slopes (p, k) of (n, k) targets, each with its own penalty."""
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
        """Predict the targets at some rows, from the means and slopes that `fit` gave."""
        predicted = self._basis[rows] @ fit[1]
        predicted += fit[0]
        return predicted
