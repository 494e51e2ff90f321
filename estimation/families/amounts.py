"""Amounts such as costs, on which effects multiply: counts of events whose size is not known."""

import numpy as np
import pandas as pd
from scipy.optimize import brentq

from manyarms.estimation.data.columns import refuse
from manyarms.estimation.data.sample import Sample
from manyarms.estimation.families.counts import Counts
from manyarms.estimation.families.plain import Family
from manyarms.estimation.numerics.arrays import Floats, Mask, thinned

ROWS_FOR_ZEROS = 20_000  # which give their share to within 1%
SIZES = (-12, 12)  # logs of an event's size over the mean, between which it is sought


class Amounts(Counts):
    may_be_totals = False

    def applies(self, frame: pd.DataFrame) -> bool:
        return self.options.scale == "log"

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
