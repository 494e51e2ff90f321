"""Each level's `unshrunk`, traced to its rows.

With r the level's weighted mean outcome, and e what that would be if it were at the baseline,

    its mean = link^-1(link(centre) + slope (link(r) - link(e)))

which is r itself for the indirect estimand, whose centre is e. The effect is that mean less the
centre, or the log of their ratio. Each row's share of it is in proportion to w_i (Y_i - e_i).
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from manyarms.estimation.families.links import LINKS
from manyarms.estimation.numerics.arrays import Floats, Ints, divide, group_sums


@dataclass(frozen=True)
class Contributions:
    """What is needed to give each row's contribution to its level's figure.

    It holds only plain arrays and words, so that a stored copy opens in any later version.
    """

    labels: np.ndarray  # (k,)
    unshrunk: Floats  # (k,) as published; NaN if it is not estimable
    expected: Floats  # (k,) e
    centre: Floats  # (k,)
    slope: Floats  # (k,)
    half_event: Floats  # (k,) the mean that stands for none in a ratio
    link: str
    direct: bool
    is_ratio: bool
    row: Ints  # (n,) names each in the study's records
    level: Ints  # (n,)
    outcome: Floats  # (n,) for each unit of its size; a pseudo-outcome if rows are censored
    prognosis: Floats  # (n,)
    weight: Floats  # (n,) sums to 1 in each level

    def rows(self) -> pd.DataFrame:
        """Give each row's expectation, weight and contribution, by its place in the records."""
        level, link = self.level, LINKS[self.link]
        expected = link.shifted(self.prognosis, level, self.weight, self.expected)
        part = self.weight * (self.outcome - expected)
        gap = group_sums(level, part, len(self.labels))
        # How far the effect moves with r: over the way from e to r, or else at e.
        gain = self.slope * divide(link.slope(self.centre), link.slope(self.expected), 1.0)
        gain = gain / self.centre if self.is_ratio else gain
        is_clear = np.abs(gap) > 1e-8 * group_sums(level, np.abs(part), len(gap))
        np.divide(self.unshrunk, gap, out=gain, where=is_clear)
        contribution = gain[level] * part + self.weight * (self.unshrunk - gain * gap)[level]
        figures = {"outcome": self.outcome, "expected": expected, "weight": self.weight}
        frame = pd.DataFrame(figures | {"contribution": contribution}, self.row)
        frame[np.isnan(contribution)] = np.nan
        return frame.assign(treatment=pd.array(self.labels.tolist(), dtype="str").take(level))
