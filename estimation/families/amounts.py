"""Amounts such as costs, on which effects multiply: counts of events whose size is not known."""

import numpy as np
import pandas as pd
from scipy.optimize import brentq

from manyarms.estimation.data.sample import Sample
from manyarms.estimation.families.counts import Counts
from manyarms.estimation.families.links import IDENTITY, LOG, Link
from manyarms.estimation.families.plain import Family, Outcome
from manyarms.estimation.families.requirements import Requirement
from manyarms.estimation.numerics.arrays import Floats, thinned

ROWS_FOR_ZEROS = 20_000  # which give their share to within 1%
SIZES = (-12, 12)  # logs of an event's size over the mean, between which it is sought
LONG_TAIL = 0.3  # of the total, held by the top tenth of the rows; an exponential's holds a third
FEW_VALUES = 30  # with fewer different ones, it is a score or a small count


class Amounts(Counts):
    """The family of amounts that are never negative, and whose noise grows with their mean."""

    counts_events = False
    may_be_totals = False

    @property
    def textbook_link(self) -> Link:
        """The link of an analyst's own regression, which is log only for ratios."""
        return LOG if self.options.scale == "log" else IDENTITY

    def applies(self, outcome: Outcome) -> bool:
        """Say whether ratios are asked for, or levels are compared on a long-tailed outcome."""
        options = self.options
        if options.scale == "log" or options.is_vector or options.protocol == "paper":
            return options.scale == "log"
        return outcome.has_long_tail(LONG_TAIL, FEW_VALUES)

    def requirements(self) -> list[Requirement]:
        """Require only what any number needs, since an amount need not be whole."""
        return Family.requirements(self)

    def read(self, frame: pd.DataFrame) -> tuple[Floats, Floats | None]:
        """Give each row's amount. Rows have no size."""
        return Family.read(self, frame)

    def units(self, sample: Sample) -> float:
        """Give the mean over the variance, so that the outcome's unit changes no penalty."""
        return float(sample.outcome.mean() / sample.outcome.var())

    def event_size(self, sample: Sample, mean: Floats, square: float) -> float:
        """Find the size of event at which a negative binomial gives as many zeros as are seen."""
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
