"""Best subset: a sort for a diagonal G, enumeration for small k, and a search beyond.

The search is forward selection with swaps (Miller 2002), and may miss the best.
"""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy.linalg import solve_triangular

from manyarms.estimation.numerics.arrays import Floats, Ints, divide
from manyarms.estimation.sparse.risk import SINGULAR, Risk

MOST_ENUMERATED = 20  # a million subsets
SWAPS, LARGE, SWAPS_IF_LARGE = 50, 100, 2  # a swap costs the cube of the set's size


def is_exact(risk: Risk) -> bool:
    """Say whether best subset is solved exactly for this risk, rather than by a search."""
    return risk.is_diagonal or len(risk.linear) <= MOST_ENUMERATED


def subset_path(risk: Risk, sizes: Ints) -> Iterator[Floats]:
    """Minimise R(beta) subject to |beta|_0 <= size, for rising sizes, one solution to a row."""
    if risk.is_diagonal:
        effects = divide(risk.linear, risk.gram)
        rank = np.empty(len(effects), int)
        rank[np.argsort(-effects * risk.linear)] = np.arange(len(effects))
        yield (rank < sizes[:, None]) * effects
    elif is_exact(risk):
        yield np.array([risk.minimiser(support) for support in _enumerate(risk, sizes)])
    else:
        support: list[int] = []
        for size in sizes:
            support = _swap(risk, forward_selection(risk, support, size))
            yield risk.minimiser(np.array(support, int))[None]


def _enumerate(risk: Risk, sizes: Ints) -> Iterator[Ints]:
    """Score all 2^k subsets by deciding one column at a time on a stack of Schur complements."""
    k = len(risk.linear)
    gram, linear, gain = risk.gram[None], risk.linear[None], np.zeros(1)
    for j in range(k):
        pivot = np.where(gram[:, 0, 0] > SINGULAR * risk.gram[j, j], gram[:, 0, 0], 0)
        link = divide(gram[:, 1:, 0], pivot[:, None])
        gain = np.append(gain, gain + divide(linear[:, 0] ** 2, pivot, -np.inf))
        linear = np.concatenate([linear[:, 1:], linear[:, 1:] - link * linear[:, :1]])
        rest = gram[:, 1:, 1:]
        gram = np.concatenate([rest, rest - link[:, :, None] * gram[:, :1, 1:]])
    members = np.bitwise_count(np.arange(2**k))
    for size in sizes:
        best = int(np.where(members <= size, gain, -np.inf).argmax())
        yield np.flatnonzero(best >> np.arange(k) & 1)


def forward_selection(
    risk: Risk, start: Sequence[int], size: int, least_gain: float = 0.0, barred: int | None = None
) -> list[int]:
    """Grow `start` to `size` columns, each time adding the one that lowers the risk most."""
    support = list(start)
    factor = np.linalg.cholesky(risk.gram[np.ix_(support, support)])
    basis = np.empty((max(size, len(support)), len(risk.linear)))
    basis[: len(support)] = known = solve_triangular(factor, risk.gram[support], lower=True)
    pull = risk.linear - solve_triangular(factor, risk.linear[support], lower=True) @ known
    spare = risk.diagonal - np.einsum("ij,ij->j", known, known)
    if barred is not None:
        spare[barred] = 0.0
    while len(support) < size:
        gain = divide(pull**2, np.where(spare > SINGULAR * risk.diagonal, spare, 0))
        gain[support] = 0.0
        best, known = int(gain.argmax()), basis[: len(support)]
        if gain[best] <= least_gain:
            break
        row = (risk.gram[best] - known[:, best] @ known) / np.sqrt(spare[best])
        pull -= row * pull[best] / np.sqrt(spare[best])
        spare -= row**2
        basis[len(support)] = row
        support.append(best)
    return support


def _swap(risk: Risk, support: list[int]) -> list[int]:
    """Exchange a member for an outsider while that lowers the risk; briefly for large sets."""
    if not support or len(support) == len(risk.linear):
        return support
    for _ in range(SWAPS if len(support) <= LARGE else SWAPS_IF_LARGE):
        inverse = np.linalg.inv(risk.gram[np.ix_(support, support)])
        effects, link = inverse @ risk.linear[support], inverse @ risk.gram[support]
        own = inverse.diagonal()[:, None]
        # Row i: each column's pull and unexplained variance once member i has left.
        pull = risk.linear - effects @ risk.gram[support] + link * effects[:, None] / own
        spare = risk.diagonal - np.einsum("ij,ij->j", link, risk.gram[support]) + link**2 / own
        gain = divide(pull**2, np.where(spare > SINGULAR * risk.diagonal, spare, 0))
        gain -= effects[:, None] ** 2 / own
        gain[:, support] = 0.0
        exiting, entering = np.unravel_index(gain.argmax(), gain.shape)
        if gain[exiting, entering] <= 1e-10 * (effects @ risk.linear[support]):
            break
        support[exiting] = int(entering)
    return support
