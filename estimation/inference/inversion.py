"""An interval as the values that a test would not reject."""

from collections.abc import Callable

import numpy as np

from manyarms.estimation.arrays import Floats, Mask


def not_rejected(
    test: Callable[[Floats], tuple[Floats, Mask]],
    alpha: float,
    low: Floats,
    high: Floats,
    steps: int = 28,
) -> Floats:
    """(2, k) lower and upper ends, each found by bisection between its row of `low` and `high`.

    `test` gives a value's p-value, and whether the data lie above that value.
    """
    for _ in range(steps):
        middle = (low + high) / 2
        p, too_low = test(middle)
        beyond = np.where(p > alpha, [[True], [False]], ~too_low)  # the bound that is sought
        low, high = np.where(beyond, low, middle), np.where(beyond, middle, high)
    return low
