"""Sums over the rows of a matrix that may be sparse, and the factor of their product."""

from functools import reduce
from operator import iadd
from typing import TypeAlias

import numpy as np
from scipy.linalg.lapack import dpstrf
from scipy.sparse import csc_array, csr_array, sparray

from manyarms.estimation.numerics.arrays import Floats, Ints, row_blocks
from manyarms.estimation.numerics.threads import SHARES, in_threads

Matrix: TypeAlias = Floats | csr_array


def dense(matrix: Matrix) -> Floats:
    """Give a matrix as a dense array."""
    return matrix.toarray() if isinstance(matrix, sparray) else matrix


def summing_matrix(group: Ints, weight: Floats, count: int) -> csc_array:
    """Make the sparse (count, n) matrix whose product with an (n, p) array gives weighted sums."""
    return csc_array((weight, group, np.arange(len(group) + 1)), shape=(count, len(group)))


def weighted(matrix: Matrix, weight: Floats) -> Matrix:
    """Multiply each row of a matrix by its weight."""
    if not isinstance(matrix, csr_array):
        return matrix * weight[:, None]
    data = matrix.data * np.repeat(weight, np.diff(matrix.indptr))
    return csr_array((data, matrix.indices, matrix.indptr), shape=matrix.shape)


def cross(left: Matrix, right: Matrix, weight: Floats) -> Floats:
    """Give left' diag(weight) right, in blocks that fit the cache."""
    n, shape = len(weight), (left.shape[1], right.shape[1])
    if isinstance(left, csr_array):
        blocks = list(row_blocks(n, left.nnz // max(n, 1), 150_000 + shape[0] * shape[1] // 4))
    elif isinstance(right, csr_array):
        return cross(right, left, weight).T
    else:
        blocks = list(row_blocks(n, shape[0], 100_000 + 2_000 * shape[0]))

    def of_share(share: int) -> Floats:
        total = np.zeros(shape)
        for rows in blocks[share::SHARES]:
            total += dense(weighted(left[rows], weight[rows]).T @ right[rows])
        return total

    if len(blocks) < SHARES:
        return of_share(0)
    return reduce(iadd, in_threads(of_share, range(SHARES), left.size + right.size))


def squares(matrix: Matrix, weight: Floats, centre: Floats | float = 0.0) -> Floats:
    """Give each column's weighted sum of squares about `centre`."""
    centre = np.broadcast_to(centre, matrix.shape[1])
    if isinstance(matrix, csr_array):
        squared = csr_array((matrix.data**2, matrix.indices, matrix.indptr), shape=matrix.shape)
        raw = weight @ squared
        total = raw - centre * (2 * (weight @ matrix) - centre * weight.sum())
        for j in np.flatnonzero(total < 1e-4 * raw):  # its digits have cancelled
            total[j] = weight @ (dense(matrix[:, [j]])[:, 0] - centre[j]) ** 2
        return total
    total = np.zeros(len(centre))
    for rows in row_blocks(*matrix.shape):
        total += weight[rows] @ (matrix[rows] - centre) ** 2
    return total


def pivoted_cholesky(gram: Floats, least: float) -> tuple[Floats, Ints, Ints]:
    """Take columns while one has more than `least` left: their upper factor, they, and the rest."""
    if gram.diagonal().max(initial=0) <= least:
        return np.empty((0, 0)), np.empty(0, int), np.arange(len(gram))
    root, order, rank, _ = dpstrf(gram, tol=least)
    return np.triu(root[:rank, :rank]), order[:rank] - 1, order[rank:] - 1
