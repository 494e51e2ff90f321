"""An outcome that is never negative, such as a cost, on which effects multiply."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy.optimize import brentq

from manyarms.estimation.arrays import Floats, Mask
from manyarms.estimation.data.sample import Sample
from manyarms.estimation.outcomes.counts import Counted
from manyarms.estimation.outcomes.plain import Plain, refuse

ROWS_FOR_ZEROS = 20_000


@dataclass(frozen=True)
class Amounts(Counted):
    """A count whose events have a size that is not known."""

    may_be_totals: bool = False

    def faults(self, frame: pd.DataFrame) -> dict[str, Mask]:
        name = self.options.outcome
        refuse(self.column(frame, name) < 0, f'scale "log" needs a ratio, but "{name}" is negative')
        return {}

    def read(self, frame: pd.DataFrame) -> tuple[Floats, Floats | None]:
        return Plain.read(self, frame)

    def complete(self, sample: Sample, frame: pd.DataFrame) -> Sample:
        """The models' penalties count events, so the outcome's unit must not matter to them."""
        return replace(sample, units=float(sample.outcome.mean() / sample.outcome.var()))

    def least_linear(self, sample: Sample, mean: Floats, square: float) -> float:
        """The size of event that gives as many zeros as there are."""
        rows = np.flatnonzero(mean > 0)
        rows = rows[:: len(rows) // ROWS_FOR_ZEROS + 1]
        zeros, square = np.mean(sample.outcome[rows] == 0), max(square, 1e-9)

        def surplus(log_size: float) -> float:
            chance = np.exp(-np.log1p(square * mean[rows] / np.exp(log_size)) / square)
            return float(chance.mean() - zeros)

        low, high = np.log(mean[rows].mean()) + np.array([-12, 12])
        if not zeros or surplus(low) >= 0 or surplus(high) <= 0:
            return float(np.exp(low))
        return float(np.exp(brentq(surplus, low, high, xtol=1e-3)))
