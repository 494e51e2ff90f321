"""Exact least squares on all the rows: covariates, further columns, and absorbed categories.

Nothing is shrunk and no row is held out, so none of the confounding that the columns span is
left (Frisch and Waugh 1933). The price is noise, which is known and goes into the intervals.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import solve_triangular
from scipy.sparse import coo_array

from manyarms.estimation.data.covariates import Covariates
from manyarms.estimation.numerics.absorb import Absorber
from manyarms.estimation.numerics.arrays import Floats, Ints, Rows, divide, row_blocks
from manyarms.estimation.numerics.design import Design
from manyarms.estimation.numerics.matrices import (
    Matrix,
    cross,
    dense,
    pivoted_cholesky,
    squares,
    summing_matrix,
)
from manyarms.estimation.numerics.threads import SHARES, in_threads

NO_VARIANCE, ROUNDING = 1e-9, 1e-12  # as shares of a column's own variance
# An optional column is dropped if it differs this many times more between levels than within
# them: the data could not check it, and its noise would swamp the estimates.
MOST_BETWEEN = 4
DRAWS, DRAWN_CELLS = (32, 256), 5_000_000  # of random signs: as many as are cheap


@dataclass(frozen=True)
class Coefficients:
    """The slopes and the categories' effects for m fitted columns."""

    slopes: Floats  # (columns, m)
    effects: Floats  # (values, m) of the levels, then of each category


class Projection:
    """Each level has an intercept. `optional` holds (n, e) columns to use where the data allow."""

    def __init__(
        self,
        covariates: Covariates,
        weight: Floats,
        optional: Matrix | None = None,
        level: Ints | None = None,
    ) -> None:
        optional = np.empty((len(weight), 0)) if optional is None else optional
        level = np.zeros(len(weight), int) if level is None else level
        self.covariates, self._dense, self._optional = covariates, covariates.dense, optional
        self.absorber = Absorber(level, covariates.categories, weight)
        self.level, self.weight = level, weight
        self.width = self._dense.shape[1] + optional.shape[1]
        shares = in_threads(self._own_moments, range(SHARES), len(weight) * self.width)
        gram, sums = (np.sum(parts, axis=0) for parts in zip(*shares, strict=True))
        self._absorbed = self.absorber.solve(sums, gram.diagonal())
        mass = self.absorber.mass
        gaps = self._absorbed[: len(mass)] - mass @ self._absorbed[: len(mass)] / mass.sum()
        within, between = gram - sums.T @ self._absorbed, (gaps.T * mass) @ gaps

        plain, self.between_over_within = _plain_basis(within, between, gram, self._dense.shape[1])
        extra = _optional_basis(within, between, gram, plain, optional.shape[1])
        self._basis = np.hstack([plain, extra])  # (columns, r), orthonormal once absorbed
        self._plain = plain
        self.mixtures = extra[self._dense.shape[1] :]  # of the optional columns, that are used

    def with_columns(self, columns: Floats) -> "Projection":
        """Project on some further optional columns too."""
        optional = np.hstack([dense(self._optional), columns])
        return Projection(self.covariates, self.weight, optional, self.level)

    def blocks(self, width: int) -> Iterator[slice]:
        """Yield blocks of rows that fit in the cache beside `width` more columns."""
        return row_blocks(len(self.weight), self.width + width + 4, 1_000_000)

    def fit(self, values: Floats, plain: bool = False) -> Coefficients:
        """Fit each column of the values by least squares, on no optional column if `plain`."""
        return self._solve(*self._moments(values), self._plain if plain else None)[0]

    def explained(self, values: Floats) -> Floats:
        """Give the share of each column's sum of squares that a fit would take."""
        return self._solve(*self._moments(values))[1]

    def fit_design(self, design: Design, total: Floats) -> tuple[Coefficients, Floats]:
        """Fit a design with these weighted sums of squares, and give the shares explained."""
        others = [self._dense, self._optional, self.absorber.indicators]
        *products, sums = design.products(others, self.weight)
        return self._solve(np.vstack(products), sums, total)

    def predict(self, fit: Coefficients, rows: Rows = slice(None)) -> Floats:
        """Give the (rows, m) fitted values, without the levels' intercepts."""
        p = self._dense.shape[1]
        fitted = self._dense[rows] @ fit.slopes[:p]
        if self._optional.shape[1]:
            fitted += self._optional[rows] @ fit.slopes[p:]
        for effects, codes in self._categories(fit):
            fitted += effects.take(codes[rows], axis=0)
        return fitted

    def predicted_sums(self, fit: Coefficients, group: Ints, weight: Floats) -> Floats:
        """Give the weighted sums of the fitted values in k groups, without predicting each row."""
        k = int(group.max()) + 1
        columns = np.zeros((k, self.width))
        for rows in self.blocks(0):
            adding = summing_matrix(group[rows], weight[rows], k)
            columns += np.hstack([dense(adding @ x[rows]) for x in (self._dense, self._optional)])
        sums = columns @ fit.slopes
        for effects, codes in self._categories(fit):
            sums += coo_array((weight, (group, codes)), shape=(k, len(effects))) @ effects
        return sums

    def residualise(self, values: Floats) -> Coefficients:
        """Take the fit off the (n, m) values in place, and return it."""
        fit = self.fit(values)
        for rows in self.blocks(values.shape[1]):
            values[rows] -= self.predict(fit, rows) + fit.effects[self.level[rows]]
        return fit

    def residual(self, design: Design, total: Floats) -> tuple[Design, Floats]:
        """Give what the fit leaves of an unscaled design, and of its `total` squares."""
        fit, explained = self.fit_design(design, total)
        slopes = np.split(fit.slopes, [self._dense.shape[1]])
        design = design.less(self.absorber.indicators, fit.effects)
        for columns, its in zip((self._dense, self._optional), slopes, strict=True):
            design = design.less(columns, its) if len(its) else design
        return design, total * np.where(explained < 1 - ROUNDING, 1 - explained, 0)

    @cached_property
    def signs(self) -> Ints:
        """An (n, draws) array of arbitrary signs, which needs no seed from the user."""
        n = len(self.weight)
        draws = int(np.clip(DRAWN_CELLS // n, *DRAWS))
        random_bytes = np.random.PCG64(0).random_raw(n * draws // 8 + 1).view(np.int8)
        bits = (random_bytes[: n * draws] < 0).view(np.int8).reshape(n, draws)
        bits *= 2
        return np.subtract(bits, 1, out=bits)

    @cached_property
    def error_modes(self) -> Coefficients:
        """The independent ways in which the fit errs, when a row's noise has variance 1 / weight.

        The first `exact_modes` are the slopes'. The categories have too many to list, so they
        are stood for by fits to random `signs`, scaled to have the same covariance on average.
        """
        modes = Coefficients(self._basis, -self._absorbed @ self._basis)
        if len(self.absorber.factors) == 1:
            return modes
        effects, _ = self._fitted_signs
        return Coefficients(
            np.hstack([modes.slopes, np.zeros((self.width, effects.shape[1]))]),
            np.hstack([modes.effects, effects]),
        )

    @property
    def exact_modes(self) -> int:
        """The number of independent dense columns, whose errors are known exactly."""
        return self._basis.shape[1]

    @property
    def df(self) -> float:
        """The degrees of freedom of the fit. Categories overlap, so theirs are measured.

        The method is that of Hutchinson (1989).
        """
        if len(self.absorber.factors) == 1:
            return len(self.absorber.mass) + self.exact_modes
        return self._fitted_signs[1] + self.exact_modes

    def out_of_sample(self, error: Floats) -> Floats:
        """Turn a mean squared error into that in new rows (Craven and Wahba 1979)."""
        n = len(self.weight)
        return error * (n / max(n - self.df, 1)) ** 2

    @cached_property
    def _fitted_signs(self) -> tuple[Floats, float]:
        """The levels' and categories' effects on each draw, and the squares that they explain."""
        n, draws = self.signs.shape
        unit = 1 / np.sqrt(self.weight * draws)[:, None]
        sums = np.zeros((self.absorber.width, draws))
        for rows in self.blocks(draws):
            sums += self.absorber.sums(self.signs[rows] * unit[rows], rows)
        effects = self.absorber.solve(sums, np.full(draws, n / draws))
        return effects, float(np.vdot(effects, sums))

    def _categories(self, fit: Coefficients) -> list[tuple[Floats, Ints]]:
        """Give each category's effects and codes."""
        return list(zip(self.absorber.parts(fit.effects), self.absorber.factors, strict=True))[1:]

    def _own_moments(self, share: int) -> tuple[Floats, Floats]:
        gram, sums = np.zeros((self.width, self.width)), np.zeros((self.absorber.width, self.width))
        for rows in list(self.blocks(0))[share::SHARES]:
            block = self._dense[rows]
            if self._optional.shape[1]:
                block = np.hstack([block, dense(self._optional[rows])])
            gram += (block.T * self.weight[rows]) @ block
            sums += self.absorber.sums(block, rows)
        return gram, sums

    def _solve(
        self, products: Floats, sums: Floats, total: Floats, basis: Floats | None = None
    ) -> tuple[Coefficients, Floats]:
        basis = self._basis if basis is None else basis
        pull = basis.T @ (products - self._absorbed.T @ sums)
        slopes, effects = basis @ pull, self.absorber.solve(sums, total)
        explained = divide((pull**2).sum(axis=0) + (effects * sums).sum(axis=0), total)
        return Coefficients(slopes, effects - self._absorbed @ slopes), explained

    def _moments(self, values: Floats) -> tuple[Floats, Floats, Floats]:
        products = [cross(values, each, self.weight).T for each in (self._dense, self._optional)]
        return np.vstack(products), self.absorber.sums(values), squares(values, self.weight)


def _plain_basis(within: Floats, between: Floats, total: Floats, p: int) -> tuple[Floats, Floats]:
    """Orthonormalise the first p columns, those that vary most within levels first.

    Also return how much more of what each adds lies between levels than within them. That is
    infinite for a column that the levels, with the earlier columns, determine.
    """
    unit = divide(1, np.sqrt(total.diagonal()[:p]))
    root, kept, dropped = pivoted_cholesky(within[:p, :p] * np.outer(unit, unit), NO_VARIANCE)
    basis = np.zeros((len(within), len(kept)))
    basis[kept] = unit[kept, None] * solve_triangular(root, np.eye(len(kept)))
    rest = np.eye(len(within))[:, dropped] - basis @ (basis.T @ within[:, dropped])
    ratio = np.zeros(p)
    ratio[kept] = ((between @ basis) * basis).sum(axis=0)
    ratio[dropped[((between @ rest) * rest).sum(axis=0) * unit[dropped] ** 2 > 1e-6]] = np.inf
    return basis, ratio


def _optional_basis(
    within: Floats, between: Floats, total: Floats, plain: Floats, count: int
) -> Floats:
    """Give orthonormal combinations of the last `count` columns that add to the plain ones."""
    last = np.arange(len(within) - count, len(within))
    added = np.eye(len(within))[:, last] - plain @ (plain.T @ within[:, last])
    rest = divide(added, np.sqrt(total.diagonal()[last]))
    values, vectors = np.linalg.eigh(rest.T @ within @ rest)
    real = values > 1e-7  # the columns are in single precision
    basis = rest @ (vectors[:, real] / np.sqrt(values[real]))
    ratio, turn = np.linalg.eigh(basis.T @ between @ basis)
    return basis @ turn[:, ratio < MOST_BETWEEN]
