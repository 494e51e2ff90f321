"""Array types, and sums over groups of rows."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import ArrayLike, NDArray

Floats = NDArray[np.floating]  # double precision, unless a docstring says single
Ints = NDArray[np.integer]
Mask = NDArray[np.bool_]
Rows = Ints | slice


def group_sums(group: Ints, values: Floats | Ints | Mask, count: int = 0) -> Floats:
    """Sum (n,) values into at least `count` groups."""
    return np.bincount(group, weights=values, minlength=count).astype(float, copy=False)


def divide(top: ArrayLike, bottom: ArrayLike, otherwise: float = 0.0) -> Floats:
    """Divide `top` by `bottom`, and give `otherwise` where the bottom is not positive."""
    out = np.full(np.broadcast(top, bottom).shape, otherwise, float)
    return np.divide(top, bottom, out=out, where=np.greater(bottom, 0))


def row_blocks(rows: int, width: int, cells: int = 500_000) -> Iterator[slice]:
    """Yield slices of the rows that each hold about `cells` numbers."""
    step = max(1, cells // max(width, 1))
    return (slice(start, start + step) for start in range(0, rows, step))


def thinned(rows: int, most: int) -> slice:
    """Choose evenly spaced rows, at most `most` of them."""
    return slice(None, None, rows // most + 1)


def group_order(group: Ints) -> Ints:
    """Give the stable order of some codes, narrowed to 16 bits where they fit, for speed."""
    return np.argsort(group.astype(np.uint16) if group.max() < 2**16 else group, kind="stable")


def whole_groups(group: Ints, rows: int) -> list[Ints]:
    """Order the rows by group, and cut them between groups into blocks of about so many `rows`."""
    ends = np.bincount(group).cumsum()
    cuts = np.unique(ends[np.searchsorted(ends, np.arange(rows, len(group), rows))])
    return np.split(group_order(group), cuts[cuts < len(group)])
