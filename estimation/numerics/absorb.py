"""Weighted least squares on the indicators of several categories, which are never formed.

This is the one solver for fixed effects, as in Abowd, Creecy and Kramarz (2002).
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy.sparse import block_array, csr_array, diags_array, hstack

from manyarms.estimation.numerics.arrays import Floats, Ints, Rows, divide, group_sums
from manyarms.estimation.numerics.matrices import Matrix, dense, summing_matrix

TOLERANCE = 1e-16  # of a column's sum of squares


class Absorber:
    """A solver for least squares on the indicators of a first factor and of further categories.

    Effects come as one (values, m) array: the first factor's values, and then each category's.

    The first factor is eliminated. The rest are solved by conjugate gradients on the table of
    weights that they share, so an iteration costs its filled cells and not the rows.
    `ridge` holds a penalty on the squared effects of each factor, if there are any.
    """

    def __init__(
        self, first: Ints, categories: Sequence[Ints], weight: Floats, ridge: Sequence[float] = ()
    ) -> None:
        self.factors, self.weight = [first, *categories], weight
        self._starts = np.cumsum([0, *(int(codes.max()) + 1 for codes in self.factors)])
        penalty = np.repeat(ridge or np.zeros(len(self.factors)), np.diff(self._starts))
        self.mass = group_sums(first, weight) + penalty[: self._starts[1]]
        if categories:
            self._links = hstack([_shared(first, x, weight) for x in categories], format="csr")
            overlaps = [[_shared(x, y, weight) for y in categories] for x in categories]
            ridges = diags_array(penalty[self._starts[1] :])
            self._overlaps = csr_array(block_array(overlaps) + ridges)

    @property
    def width(self) -> int:
        """The number of values in all the factors together."""
        return int(self._starts[-1])

    def parts(self, effects: Floats) -> list[Floats]:
        """Split the effects into those of each factor."""
        return np.split(effects, self._starts[1:-1])

    @cached_property
    def indicators(self) -> csr_array:
        """The sparse (n, values) indicators, for sums of a matrix that is not at hand."""
        columns = np.column_stack(self.factors) + self._starts[:-1]
        ends = np.arange(0, columns.size + 1, len(self.factors))
        stored = np.ones(columns.size), columns.ravel(), ends
        return csr_array(stored, shape=(len(columns), self.width))

    def sums(self, values: Matrix, rows: Rows = slice(None)) -> Floats:
        """Give the weighted sums of (rows, m) values, for each value of each factor."""
        widths = zip(self.factors, np.diff(self._starts), strict=True)
        weight = self.weight[rows]
        return np.vstack([dense(summing_matrix(x[rows], weight, k) @ values) for x, k in widths])

    def solve(self, sums: Floats, squares: Floats) -> Floats:
        """Give the effects that fit columns with these `sums` and weighted sums of `squares`."""
        first, rest = np.split(sums, [len(self.mass)])
        give = divide(1, self.mass)[:, None]
        if not len(rest):
            return give * first
        rest = self._solve_rest(rest - self._links.T @ (give * first), give, squares)
        return np.vstack([give * (first - self._links @ rest), rest])

    def _solve_rest(self, left: Floats, give: Floats, squares: Floats) -> Floats:
        links, back, overlaps = self._links, self._links.T, self._overlaps
        diagonal = overlaps.diagonal() - links.power(2).T @ give[:, 0]
        diagonal[diagonal < 1e-10 * overlaps.diagonal()] = 0  # within one of the first factor's
        rough = divide(1, diagonal)[:, None]
        left *= squares > 0  # or its sums are rounding errors, which nothing fits
        effects, direction = np.zeros(left.shape), rough * left
        size = (left * direction).sum(axis=0)
        for _ in range(10 * len(diagonal) + 100):
            unsolved = size > TOLERANCE * squares
            if not unsolved.any():
                break
            moved = overlaps @ direction - back @ (give * (links @ direction))
            step = divide(size * unsolved, (direction * moved).sum(axis=0))
            effects += step * direction
            left -= step * moved
            before, size = size, (rough * left**2).sum(axis=0)
            direction = rough * left + divide(size * unsolved, before) * direction
        return effects


def _shared(these: Ints, those: Ints, weight: Floats) -> csr_array:
    """Give the weight of the rows that have each pair of values."""
    if these is those:
        return diags_array(group_sums(these, weight), format="csr")
    return csr_array((weight, (these, those)))
