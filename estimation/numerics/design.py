"""A vector's residuals, which are never formed: at a million rows they would not fit in memory."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.sparse import csr_array

from manyarms.estimation.numerics.arrays import Floats, Ints, Rows, row_blocks
from manyarms.estimation.numerics.matrices import Matrix, cross, dense, weighted
from manyarms.estimation.numerics.threads import SHARES, in_threads

Term = tuple[Matrix, Floats]  # (n, r) columns and their (r, k) slopes
NARROW = 50  # columns, which are quicker to multiply when dense
THIN = 0.05  # of the cells are filled; above it, dense blocks are quicker than sparse products
FARTHEST = 100  # standard deviations of a mean from zero; beyond it, those products lose digits


@dataclass(frozen=True)
class Design:
    """The (n, k) matrix diag(scale) (values - the sum of columns @ slopes over the terms).

    Everything is summed over dense blocks of its rows.
    """

    values: Matrix
    terms: tuple[Term, ...]
    scale: Floats  # (n,)

    @property
    def shape(self) -> tuple[int, ...]:
        """The numbers of rows and of components."""
        return self.values.shape

    @property
    def cells(self) -> int:
        """The number of values that the design would hold if it were formed."""
        return self.shape[0] * self.shape[1]

    def less(self, columns: Matrix, slopes: Floats) -> Self:
        """Take `columns` times `slopes` off the design."""
        return replace(self, terms=(*self.terms, (columns, slopes)))

    def shifted(self, shift: Floats) -> Self:
        """Add a (k,) shift to each row, before its scale."""
        return self.less(np.ones((self.shape[0], 1)), -shift[None])

    def scaled(self, factor: Floats) -> Self:
        """Multiply each row by its `factor`."""
        return replace(self, scale=self.scale * factor)

    def only(self, which: Ints) -> Self:
        """Keep only some of the components."""
        if np.array_equal(which, np.arange(self.shape[1])):
            return self
        terms = tuple((columns, slopes[:, which]) for columns, slopes in self.terms)
        return replace(self, values=self.values[:, which], terms=terms)

    def rows(self, rows: Rows = slice(None)) -> Floats:
        """Form some rows of the design."""
        block = _fitted(self.terms, rows)
        np.subtract(dense(self.values[rows]), block, out=block)
        block *= self.scale[rows, None]
        return block

    def times(self, effects: Floats) -> Floats:
        """Multiply the design by (k,) effects."""
        fitted = sum(columns @ (slopes @ effects) for columns, slopes in self.terms)
        return self.scale * (self.values @ effects - fitted)

    def products(self, others: Sequence[Matrix], weight: Floats) -> list[Floats]:
        """Give other' diag(weight) D for each (n, m) matrix among the `others`."""

        def of_share(share: int) -> Sequence[Floats]:
            products = [np.zeros((other.shape[1], self.shape[1])) for other in others]
            for rows in blocks[share::SHARES]:
                block = self.rows(rows)
                for product, other in zip(products, others, strict=True):
                    product += cross(other[rows], block, weight[rows])
            return products

        blocks = list(self.blocks())
        shares = in_threads(of_share, range(min(SHARES, len(blocks))), self.cells)
        return [np.sum(parts, axis=0) for parts in zip(*shares, strict=True)]

    def normal_equations(self, target: Floats, rows: Ints) -> tuple[Floats, Floats]:
        """Give D'target and D'D, over some rows."""
        k = self.shape[1]
        linear, gram = np.zeros(k), np.zeros((k, k))
        for part in self.blocks(len(rows)):
            block = self.rows(rows[part])
            linear += target[rows[part]] @ block
            gram += block.T @ block
        return linear, gram

    def single_rows(self, rows: Rows) -> Floats:
        """Form some rows of the design, in single precision."""
        return self.rows(rows).astype(np.float32)

    def mixer(self, unit: Floats, mix: Matrix) -> Callable[[Rows], Floats]:
        """Make a function that gives rows of D diag(unit) mix, in single precision."""
        single = mix.astype(np.float32)
        return lambda rows: (self.rows(rows) * unit).astype(np.float32) @ single

    def blocks(self, rows: int | None = None) -> Iterator[slice]:
        """Yield blocks of rows that are small enough to form."""
        rows = self.shape[0] if rows is None else rows
        return row_blocks(rows, self.shape[1], 100_000 + 1_000 * self.shape[1])


class ThinDesign(Design):
    """The same sums from sparse products, which cost the filled cells and not the rest."""

    def products(self, others: Sequence[Matrix], weight: Floats) -> list[Floats]:
        """Give other' diag(weight) D for each of the `others`, from the sparse values."""
        return [self._cross(other, weight * self.scale) for other in others]

    def normal_equations(self, target: Floats, rows: Ints) -> tuple[Floats, Floats]:
        """Give D'target and D'D over some rows, from the sparse values."""
        terms = tuple((columns[rows], slopes) for columns, slopes in self.terms)
        part = ThinDesign(self.values[rows], terms, self.scale[rows])
        weight = part.scale**2
        gram = cross(part.values, part.values, weight)
        for columns, slopes in terms:  # symmetrising shares out the doubled cross term
            gram -= slopes.T @ part._cross(columns, weight, times=2)
        return part._cross(target[rows, None], part.scale)[0], (gram + gram.T) / 2

    def single_rows(self, rows: Rows) -> Floats:
        """Form some rows, all in single precision, which will do since the means are near zero."""
        block = dense(self.values[rows].astype(np.float32))
        block -= _fitted([(its, slopes.astype(np.float32)) for its, slopes in self.terms], rows)
        block *= self.scale[rows, None].astype(np.float32)
        return block

    def mixer(self, unit: Floats, mix: Matrix) -> Callable[[Rows], Floats]:
        """Make a function that gives rows of D diag(unit) mix, from the sparse values."""
        single = mix.astype(np.float32)
        if isinstance(single, np.ndarray):  # or SciPy would copy it for each block
            single = np.ascontiguousarray(single)
        values = csr_array(csr_array(self.values).multiply(unit), dtype=np.float32)
        terms = [(its, (slopes * unit @ mix).astype(np.float32)) for its, slopes in self.terms]

        def rows(rows: Rows) -> Floats:
            block = dense(values[rows] @ single)
            block -= _fitted(terms, rows)
            block *= self.scale[rows, None].astype(np.float32)
            return block

        return rows

    def _cross(self, other: Matrix, weight: Floats, times: int = 1) -> Floats:
        """Give other' diag(weight) (times * values - the terms)."""
        product = times * cross(other, self.values, weight)
        for columns, slopes in self.terms:
            if isinstance(other, csr_array) and isinstance(columns, csr_array):
                product -= (weighted(other, weight).T @ columns) @ slopes  # both may be wide
            else:
                product -= cross(other, columns, weight) @ slopes
        return product


def _fitted(terms: Sequence[Term], rows: Rows) -> Floats:
    """Add up the terms at some rows, in the slopes' precision.

    The narrow terms make one product, and so one pass over memory.
    """
    wide = [term for term in terms if isinstance(term[0], csr_array) and len(term[1]) > NARROW]
    narrow = [term for term in terms if not any(term is each for each in wide)]
    slopes = np.vstack([slopes for _, slopes in narrow])
    fitted = np.hstack([dense(columns[rows]) for columns, _ in narrow], dtype=slopes.dtype) @ slopes
    for columns, slopes in wide:
        fitted += columns[rows].astype(slopes.dtype) @ slopes
    return fitted


def centred(values: Matrix, mean: Floats, spread: Floats) -> Design:
    """Make a design of the values less their means, which stays sparse if it is thin enough."""
    n, k = values.shape
    is_thin = isinstance(values, csr_array) and values.nnz < THIN * n * k
    kind = ThinDesign if is_thin and (np.abs(mean) < FARTHEST * spread).all() else Design
    return kind(values, (), np.ones(n)).shifted(-mean)
