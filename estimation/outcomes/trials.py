"""An outcome that counts the successes in a number of trials."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from manyarms.estimation.arrays import Floats, Mask, divide
from manyarms.estimation.data.sample import Sample
from manyarms.estimation.outcomes.binary import Binary
from manyarms.estimation.outcomes.plain import Weighted, refuse, refuse_unless_counts


@dataclass(frozen=True)
class Trials(Binary):
    may_be_totals: bool = True

    def faults(self, frame: pd.DataFrame) -> dict[str, Mask]:
        name, outcome = self.options.trials, self.options.outcome
        successes, trials = self.column(frame, outcome), self.column(frame, name)
        refuse_unless_counts(successes, f'The outcome "{outcome}"')
        refuse_unless_counts(trials, f'The number of trials "{name}"')
        refuse(successes > trials, f'"{outcome}" has more successes than "{name}" has trials')
        return {"no trials, or zero": ~(trials > 0)}

    def read(self, frame: pd.DataFrame) -> tuple[Floats, Floats | None]:
        trials = self.column(frame, self.options.trials)
        return self.column(frame, self.options.outcome) / trials, trials

    def precision(self, sample: Sample, means: Weighted) -> tuple[Floats | float, dict[str, float]]:
        """A row's trials may be correlated (Williams). The rows of a level show by how much."""
        trials, levels = np.asarray(sample.precision), sample.levels
        if sample.has_totals or np.all(trials == 1):
            return trials, {}
        share = levels.shares_within(sample.weight)
        fitted = np.clip(means.fitted, 0, 1)
        residual = sample.outcome - fitted
        residual -= levels.sums(share * residual)[levels.code]
        binomial = fitted * (1 - fitted) * np.maximum(1 - share - means.leverage, 0)
        excess = np.sum(trials * residual**2 - binomial)
        correlation = float(np.clip(divide(excess, binomial @ (trials - 1)), 0, 1))
        inflation = 1 + (trials - 1) * correlation
        return trials / inflation, {"dispersion": float(sample.mean(inflation))}
