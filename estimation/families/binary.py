"""An outcome that is 0 or 1: the logit link, and a binomial test at the level's effective size.

For the direct estimand a level's weighted rate r, of which e was expected, is carried over to
everyone, whose rate is p:

    estimate = expit(logit(p) + slope (logit(r) - logit(e)))

To first order that is the doubly robust mean under mu_a = expit(f + alpha_a), with alpha_a set to
make the level's weighted residual zero, as in targeted learning (van der Laan and Rubin 2006).
The mid-p test of r holds where events are few or none.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.special import betainc, expit, logit, rel_entr

from manyarms.estimation.data.sample import Sample
from manyarms.estimation.families.links import LOGIT
from manyarms.estimation.families.plain import Family, FamilyErrors, LevelMeans, Outcome
from manyarms.estimation.families.sampling import EventErrors
from manyarms.estimation.numerics.arrays import Floats, Mask, divide

SLOPES = (0.67, 1.5)  # the slope is a first-order correction, and is not trusted beyond these
ROWS_TO_DOUBLE = 100  # Tuned: a level of so many rows may count as twice as many trials
FAR_TAIL = 0.01  # Tuned: beyond it a tail is always doubled, as mid-p is a little liberal there


@dataclass(frozen=True)
class BinomialErrors(EventErrors):
    """The sampling distribution of estimates that rest on a binomial `rate` in so many `trials`.

    The effect is expit(offset + slope logit(rate)) - origin.
    """

    rate: Floats
    trials: Floats
    offset: Floats
    slope: Floats
    origin: Floats
    df: float = np.inf

    link = LOGIT

    @property
    def effect(self) -> Floats:
        """The estimates, measured from the origin."""
        return self.to_mean(self.rate) - self.origin

    @property
    def inside(self) -> Floats:
        """The estimated means, kept off 0 and 1 by half an event on each side."""
        return self.to_mean(self._rate_inside)

    @property
    def variance(self) -> Floats:
        """The estimates' variances, at the rate that is kept off 0 and 1."""
        return self._variance_at(self._rate_inside)

    def to_mean(self, rate: Floats) -> Floats:
        """Carry a level's own rate over to the mean that it estimates."""
        return expit(self.offset + self.slope * logit(rate))

    def to_rate(self, mean: Floats) -> Floats:
        """Give the level's own rate that would estimate this mean."""
        return expit((logit(np.clip(mean, 0, 1)) - self.offset) / self.slope)

    def less(self, baseline: Floats, scale: Floats, added: Floats) -> Self:
        """Measure from a baseline, and count any more variance as fewer trials.

        The variance is matched halfway from the baseline to the rate.
        """
        variance = self._variance_at((self.to_rate(baseline + self.origin) + self.rate) / 2)
        trials = self.trials * variance / np.maximum(scale * variance + added, 1e-9 * variance)
        return replace(self, trials=trials, origin=self.origin + baseline)

    def median(self, share: Floats) -> float:
        """Give the median estimate, smoothed so that it does not stick at zero events."""
        return self.smoothed_median(share, -1.0, 1.0)

    def upper_tail(self, mean: Floats) -> Floats:
        """Give the mid-p chance of at least so many events, if this were the true mean."""
        events, rest = self.rate * self.trials, (1 - self.rate) * self.trials
        rate = self.to_rate(mean)
        at_least = np.where(events > 1e-9, betainc(events + 1e-12, rest + 1, rate), 1.0)
        more = np.where(rest > 1e-9, betainc(events + 1, rest + 1e-12, rate), 0.0)
        return (at_least + more) / 2

    def test(self, mean: Floats) -> tuple[Floats, Mask]:
        """Give the two-sided p-value for a true mean, and say whether the estimate is above it.

        The nearer tail is doubled, unless nothing as extreme could happen on the other side, as
        where even no events would be no surprise. That is Blaker's (2000) rule, for this case
        alone.
        """
        upper, rate = self.upper_tail(mean), self.to_rate(mean)
        above, tail = upper < 0.5, self.studentised(np.minimum(upper, 1 - upper))
        least_opposite = np.where(above, 1 - rate, rate) ** self.trials / 2
        return tail + np.where(least_opposite > tail, np.minimum(tail, FAR_TAIL), tail), above

    def likelihood(self, mean: Floats) -> tuple[Floats, Floats, Floats]:
        """Give the binomial deviance, score and information at a true mean."""
        rate = np.clip(self.to_rate(mean), 1e-12, 1 - 1e-12)
        deviance = 2 * (rel_entr(self.rate, rate) + rel_entr(1 - self.rate, 1 - rate))
        steep = 1 / (self.slope * mean * (1 - mean))  # of the rate's logit
        score, information = (self.rate - rate) * steep, rate * (1 - rate) * steep**2
        return self.trials * deviance, self.trials * score, self.trials * information

    def variance_function(self) -> tuple[Floats, float]:
        """Give the origin and the coefficient of a variance that goes as mean (1 - mean)."""
        return np.ones(len(self.rate)), -1.0

    @property
    def _rate_inside(self) -> Floats:
        return (self.rate * self.trials + 0.5) / (self.trials + 1)

    def _variance_at(self, rate: Floats) -> Floats:
        rate = np.clip(rate, 1e-9, 1 - 1e-9)
        mean = self.to_mean(rate)
        return (self.slope * mean * (1 - mean)) ** 2 / (rate * (1 - rate) * self.trials)


class Binary(Family):
    """The family of outcomes that are 0 or 1."""

    link = LOGIT
    has_events = True
    counts_events = True
    mean_is = "probability"

    def applies(self, outcome: Outcome) -> bool:
        """Say whether every value of the outcome is 0 or 1."""
        return outcome.is_binary

    def bounds(self, outcome: Floats) -> tuple[float, float]:
        """Give 0 and 1, between which a probability lies."""
        return 0.0, 1.0

    def precision(
        self, sample: Sample, means: LevelMeans
    ) -> tuple[Floats | float, dict[str, float]]:
        """Give how many independent trials each row is worth, and any diagnostics of that."""
        return sample.precision, {}

    def errors(self, sample: Sample, means: LevelMeans) -> FamilyErrors:
        """Treat each level's weighted rate as a binomial of the size that matches its variance."""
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
        return FamilyErrors(errors, variance, everyone / own, diagnostics, slope)


def effective_trials(expected: Floats, variance: Floats, rows: Floats) -> Floats:
    """Give the size of the binomial that has this mean and variance (Korn and Graubard 1998).

    Unequal risks make a count steadier than a binomial of as many rows. A small level gets
    little credit for that, since one surprise there would count as many events.
    """
    most = rows * (1 + rows / ROWS_TO_DOUBLE)
    return np.minimum(divide(expected * (1 - expected), variance, np.inf), most)
