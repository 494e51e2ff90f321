"""Whether the competing event itself differs between levels, as by a log-rank test (Mantel 1966).

A hospital that discharges people sooner has fewer deaths on its wards, whatever its care is like.
"""

import numpy as np
from scipy.special import chdtrc

from manyarms.estimation.data.sample import Sample
from manyarms.estimation.errors import Caution
from manyarms.estimation.numerics.arrays import Floats, Mask, divide, group_sums

CLEAR = 0.01  # a p-value
LEAST_SPREAD = 0.05  # of the levels' hazard ratios, under which they explain next to nothing


def differing_rates(sample: Sample, ended: Mask, expected: Floats, name: str) -> list[Caution]:
    """Warn if the rate of the competing event clearly differs between levels.

    `expected` is each row's cumulative hazard of that event, in an average level.
    """
    levels, weight = sample.levels, sample.weight
    seen, usual = levels.sums(weight * ended), levels.sums(weight * expected)
    variance, design_effect = levels.sums(weight**2 * expected), 1.0
    if sample.cells is not None and sample.cells.code is not None:
        left = weight * (ended - expected * divide(seen, usual)[levels.code])
        together = np.sum(group_sums(sample.cells.code, left) ** 2) / (
            1 - len(seen) / len(sample.cells.level)
        )
        design_effect = max(float(divide(together, left @ left)), 1.0)
    statistic, df = divide((seen - usual) ** 2, design_effect * variance).sum(), len(seen) - 1
    spread = np.sqrt(max(statistic - df, 0) / divide(usual**2, design_effect * variance).sum())
    if chdtrc(df, statistic) > CLEAR or spread < LEAST_SPREAD:
        return []
    text = (
        f'The competing event "{name}" itself differs between levels, by about {spread:.0%} in its '
        "rate. Where it comes sooner there is less time for the outcome, so a low risk may owe "
        "something to that."
    )
    return [Caution("competing event differs", text, name)]
