"""Forward selection on the rows themselves, which needs no Gram matrix.

A column enters if its squared t is over 2 log k (Foster and George 1994).
"""

import numpy as np

from manyarms.estimation.numerics.arrays import Floats, Ints, divide, group_sums

MOST_REJECTED = 10  # by the sandwich, after which the rest are taken to be luck too
ROWS_PER_COLUMN = 5  # with fewer, what is left says too little of the noise


def stepwise(design: Floats, target: Floats, most: int, cluster: Ints | None) -> Floats:
    """Give least-squares slopes for the columns that are clearly above the noise, and 0 for others.

    A column must pass by its sandwich error too, or an outlier or a cluster's luck would do.
    """
    n, k = design.shape
    total = np.einsum("ij,ij->j", design, design)
    spare, most, least = total.copy(), min(k, n // ROWS_PER_COLUMN, most), max(2 * np.log(k), 2)
    basis, links = np.empty((most, n)), np.empty((most, k))
    pull, rest, rejected = target @ design, target.copy(), 0
    chosen: list[int] = []
    while (size := len(chosen)) < most and rejected < MOST_REJECTED:
        gain = divide(pull**2, np.where(spare > 1e-8 * total, spare, 0))
        best = int(gain.argmax())
        if gain[best] <= least * (rest @ rest) / (n - size) + 1e-20 * (target @ target):
            break
        new = (design[:, best] - links[:size, best] @ basis[:size]) / np.sqrt(spare[best])
        # Residuals after the column, so that a real effect in a few clusters can still pass.
        slope = new @ rest
        scores = new * (rest - slope * new)
        scores = scores if cluster is None else group_sums(cluster, scores)
        if gain[best] <= least * (scores @ scores):
            spare[best], rejected = 0, rejected + 1
            continue
        basis[size], links[size] = new, new @ design
        pull, rest = pull - slope * links[size], rest - slope * new
        spare -= links[size] ** 2
        chosen.append(best)
    slopes, scale = np.zeros(k), np.sqrt(total[chosen])
    slopes[chosen] = np.linalg.lstsq(design[:, chosen] / scale, target)[0] / scale
    return slopes
