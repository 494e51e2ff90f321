"""Amounts such as costs, on which effects multiply: counts of events whose size is not known."""

from collections.abc import Iterable

import numpy as np
import pandas as pd
from scipy.optimize import brentq

from manyarms.estimation.data.columns import refuse
from manyarms.estimation.data.sample import Sample
from manyarms.estimation.data.tables import Table, has_more_values, over_blocks
from manyarms.estimation.families.counts import Counts
from manyarms.estimation.families.links import IDENTITY, LOG, Link
from manyarms.estimation.families.plain import Family
from manyarms.estimation.numerics.arrays import Floats, Mask, thinned

ROWS_FOR_ZEROS = 20_000  # which give their share to within 1%
SIZES = (-12, 12)  # logs of an event's size over the mean, between which it is sought
LONG_TAIL = 0.3  # of the total, held by the top tenth of the rows; an exponential's holds a third
FEW_VALUES = 30  # with fewer different ones, it is a score or a small count


class Amounts(Counts):
    may_be_totals = False

    @property
    def textbook_link(self) -> Link:
        return LOG if self.options.scale == "log" else IDENTITY

    def applies(self, table: Table) -> bool:
        """For ratios; and for levels' differences, where the noise must grow with the mean."""
        options = self.options
        if options.scale == "log" or options.chosen_kind == "vector" or options.protocol == "paper":
            return options.scale == "log"
        name = options.outcome
        values = over_blocks(table, [name], lambda block: self.column(block, name))
        return has_more_values(table, name, FEW_VALUES) and _is_long_tailed(values, len(table))

    def faults(self, frame: pd.DataFrame) -> dict[str, Mask]:
        name = self.options.outcome
        refuse(self.column(frame, name) < 0, f'scale "log" needs a ratio, but "{name}" is negative')
        return {}

    def read(self, frame: pd.DataFrame) -> tuple[Floats, Floats | None]:
        return Family.read(self, frame)

    def units(self, sample: Sample) -> float:
        """So that the outcome's unit does not matter."""
        return float(sample.outcome.mean() / sample.outcome.var())

    def event_size(self, sample: Sample, mean: Floats, square: float) -> float:
        """The size at which a negative binomial gives as many zeros as there are."""
        rows = np.flatnonzero(mean > 0)
        rows = rows[thinned(len(rows), ROWS_FOR_ZEROS)]
        zeros, square = np.mean(sample.outcome[rows] == 0), max(square, 1e-9)

        def surplus(log_size: float) -> float:
            chance = np.exp(-np.log1p(square * mean[rows] / np.exp(log_size)) / square)
            return float(chance.mean() - zeros)

        low, high = np.log(mean[rows].mean()) + np.array(SIZES)
        if not zeros or surplus(low) >= 0 or surplus(high) <= 0:
            return float(np.exp(low))
        return float(np.exp(brentq(surplus, low, high, xtol=1e-3)))


def _is_long_tailed(blocks: Iterable[Floats], most: int) -> bool:
    """Of at `most` so many values, none of them negative. Only the largest tenth is held.

    The top hundredth is winsorised, so that a few wild values do not decide.
    """
    top, rest, rows = np.empty(0), 0.0, 0
    for values in blocks:
        if (values < 0).any():
            return False
        known = values[~np.isnan(values)]
        top, rows = np.append(top, known), rows + len(known)
        if (spare := len(top) - most // 10 - 2) > 0:
            top.partition(spare)
            top, rest = top[spare:], rest + top[:spare].sum()
    top = np.sort(top)
    top = np.minimum(top, top[-2 - rows // 100])
    return bool(top[-rows // 10 :].sum() > LONG_TAIL * (top.sum() + rest))
