"""Forward selection on the rows themselves, which needs no Gram matrix."""

import numpy as np

from manyarms.estimation.arrays import Floats, divide


def stepwise(design: Floats, target: Floats, most: int) -> Floats:
    """Least squares on the columns that forward selection finds clearly above the noise."""
    n, k = design.shape
    spare = total = np.einsum("ij,ij->j", design, design)
    chosen: list[int] = []
    most = min(k, n // 5, most)
    basis, links = np.empty((most, n)), np.empty((most, k))
    pull, rest = target @ design, target @ target
    for size in range(most):
        gain = divide(pull**2, np.where(spare > 1e-8 * total, spare, 0))
        best = int(gain.argmax())
        if gain[best] <= max(2 * np.log(k), 2) * rest / (n - size) or rest <= 1e-20 * (
            target @ target
        ):
            break
        basis[size] = (design[:, best] - links[:size, best] @ basis[:size]) / np.sqrt(spare[best])
        links[size] = basis[size] @ design
        pull = pull - links[size] * (basis[size] @ target)
        spare, rest = spare - links[size] ** 2, rest - gain[best]
        chosen.append(best)
    slopes = np.zeros(k)
    scale = np.sqrt(total[chosen])
    slopes[chosen] = np.linalg.lstsq(design[:, chosen] / scale, target)[0] / scale
    return slopes
