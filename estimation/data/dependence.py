"""Find the components that others determine."""

from collections.abc import Iterator

import numpy as np
from scipy.linalg import lstsq, qr
from scipy.sparse import csr_array

from manyarms.estimation.numerics.arrays import Ints
from manyarms.estimation.numerics.matrices import Matrix, cross


def dependent_columns(values: Matrix) -> Iterator[tuple[int, Ints]]:
    """Yield each column that earlier ones determine, with those columns.

    Random mixing of the rows keeps linear relations and is far cheaper than a Gram matrix.
    With k near n, chance relations are everywhere, so only duplicates count.
    """
    n, k = values.shape
    wide = k > n / 2
    rng, height = np.random.default_rng(0), 64 if wide else k + k // 4 + 64
    mixing = csr_array(
        (rng.normal(size=4 * n), rng.integers(height, size=4 * n), np.arange(0, 4 * n + 1, 4)),
        shape=(n, height),
    )
    ones = np.ones(n)
    sketch = cross(values, mixing, ones).T
    sketch -= np.outer(ones @ mixing, np.full(n, 1 / n) @ values)
    sketch /= np.linalg.norm(sketch, axis=0)
    if wide:
        for j in range(1, k):
            twins = np.flatnonzero(np.abs(sketch[:, j] @ sketch[:, :j]) > 1 - 1e-12)
            if len(twins):
                yield j, twins[:1]
        return
    dependent = np.abs(qr(sketch, mode="r")[0].diagonal()) < 1e-7
    if dependent.any():
        free = np.flatnonzero(~dependent)
        recipes = lstsq(sketch[:, free], sketch[:, dependent], lapack_driver="gelsy")[0]
        for j, recipe in zip(np.flatnonzero(dependent).tolist(), recipes.T, strict=True):
            yield j, free[np.abs(recipe) > 1e-6]
