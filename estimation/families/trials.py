"""Successes in m trials: a 0/1 outcome whose row is worth m / (1 + (m - 1) rho) (Williams 1982)."""

import numpy as np
import pandas as pd

from manyarms.estimation.data.sample import Sample
from manyarms.estimation.families.binary import Binary
from manyarms.estimation.families.plain import LevelMeans, Outcome
from manyarms.estimation.families.requirements import CORRECT, Requirement, is_count
from manyarms.estimation.numerics.arrays import Floats, divide


class Trials(Binary):
    """The family of successes out of a number of trials."""

    may_be_totals = True

    def applies(self, outcome: Outcome) -> bool:
        """Say whether the study names a column of trials."""
        return self.options.trials is not None

    def requirements(self) -> list[Requirement]:
        """Require whole counts, with no more successes than trials."""
        outcome, trials = self.options.outcome, str(self.options.trials)
        name = "successes are among the trials"
        advice = f'"{outcome}" has more successes than "{trials}" has trials. {CORRECT}'
        return [
            *is_count("The outcome", outcome),
            *is_count("The number of trials", trials),
            Requirement(name, "more_successes_than_trials", outcome, advice, trials),
        ]

    def read(self, frame: pd.DataFrame) -> tuple[Floats, Floats | None]:
        """Give each row's share of successes, and its trials."""
        trials = self.column(frame, self.options.trials)
        return self.column(frame, self.options.outcome) / trials, trials

    def precision(
        self, sample: Sample, means: LevelMeans
    ) -> tuple[Floats | float, dict[str, float]]:
        """Give how many independent trials each row is worth, and the dispersion.

        rho is found by the method of moments, from the scatter of rows within levels.
        """
        trials, levels = np.asarray(sample.precision), sample.levels
        if sample.has_totals or not self.options.overdispersion or np.all(trials == 1):
            return trials, {}
        share = sample.within
        fitted = np.clip(means.fitted, 0, 1)
        residual = sample.outcome - fitted
        residual -= levels.sums(share * residual)[levels.code]
        binomial = fitted * (1 - fitted) * np.maximum(1 - share - means.leverage, 0)
        excess = np.sum(trials * residual**2 - binomial)
        correlation = float(np.clip(divide(excess, binomial @ (trials - 1)), 0, 1))
        inflation = 1 + (trials - 1) * correlation
        return trials / inflation, {"dispersion": float(sample.mean(inflation))}
