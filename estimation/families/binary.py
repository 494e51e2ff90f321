"""An outcome that is 0 or 1: the logit link, and a binomial test at the level's effective size.

For the direct estimand a level's weighted rate r, of which e was expected, is carried over to
everyone, whose rate is p:

    estimate = expit(logit(p) + slope (logit(r) - logit(e)))

To first order that is the doubly robust mean under mu_a = expit(f + alpha_a), with alpha_a set to
make the level's weighted residual zero, as in targeted learning (van der Laan and Rubin 2006).
"""

import numpy as np
import pandas as pd
from scipy.special import logit

from manyarms.estimation.data.preparation import missing_roles
from manyarms.estimation.data.sample import Sample
from manyarms.estimation.families.binomial import BinomialErrors
from manyarms.estimation.families.links import LOGIT
from manyarms.estimation.families.plain import Family, FamilyErrors, LevelMeans
from manyarms.estimation.numerics.arrays import Floats, divide

SLOPES = (0.67, 1.5)  # the slope is a first-order correction, and is not trusted beyond these
ROWS_TO_DOUBLE = 100  # Tuned: a level of so many rows may count as twice as many trials


class Binary(Family):
    link = LOGIT
    has_events = True

    def applies(self, frame: pd.DataFrame) -> bool:
        """Other values do not count in rows that cannot be used, such as a line of totals."""
        values = self.column(frame, self.options.outcome)
        strays = np.flatnonzero((values != 0) & (values != 1) & ~np.isnan(values))
        return all(
            np.any(list(missing_roles(frame.iloc[rows], self.options).values()), axis=0).all()
            for rows in (strays[:100], strays)  # the first few almost always settle it
            if len(rows)
        )

    def bounds(self, outcome: Floats) -> tuple[float, float]:
        return 0.0, 1.0

    def precision(
        self, sample: Sample, means: LevelMeans
    ) -> tuple[Floats | float, dict[str, float]]:
        """How many independent trials each row is worth, and any diagnostics of that."""
        return sample.precision, {}

    def errors(self, sample: Sample, means: LevelMeans) -> FamilyErrors:
        levels, weight, expected = sample.levels, means.weight, means.expected
        precision, diagnostics = self.precision(sample, means)
        variance = levels.sums(means.influence**2 * means.slope / precision) * means.design_effect
        variance = means.scale * (variance + means.extra)
        rows = 1 / levels.sums(weight**2 / precision)
        rate, k = np.clip(levels.sums(weight * sample.outcome), 0, 1), len(rows)
        df = np.inf if sample.cluster is None else means.sandwich.pooled_df
        if not means.direct:
            trials = effective_trials(levels.sums(weight * means.prognosis), variance, rows)
            errors = BinomialErrors(rate, trials, np.zeros(k), np.ones(k), expected, df)
            return FamilyErrors(errors, variance, diagnostics=diagnostics)

        # A shift in alpha moves a group's logit by mean[f (1 - f)] / (mean f (1 - mean f)) of
        # itself, which is less the more mixed the group is. The slope is everyone's over its own.
        overall = sample.mean(sample.outcome)
        own, everyone = levels.sums(weight * means.slope), sample.mean(means.slope)
        slope = everyone / (overall * (1 - overall)) / divide(own, expected * (1 - expected), 1.0)
        slope = np.clip(slope, *SLOPES)
        offset = logit(overall) - slope * logit(expected)
        trials = effective_trials(expected, variance, rows)
        errors = BinomialErrors(rate, trials, offset, slope, np.zeros(k), df)
        return FamilyErrors(errors, variance, everyone / own, diagnostics)


def effective_trials(expected: Floats, variance: Floats, rows: Floats) -> Floats:
    """The size of the binomial that has this mean and variance (Korn and Graubard 1998).

    Unequal risks make a count steadier than a binomial of as many rows. A small level gets
    little credit for that, since one surprise there would count as many events.
    """
    most = rows * (1 + rows / ROWS_TO_DOUBLE)
    return np.minimum(divide(expected * (1 - expected), variance, np.inf), most)
