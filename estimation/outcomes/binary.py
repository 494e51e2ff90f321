"""An outcome that is 0 or 1."""

from dataclasses import dataclass

import numpy as np
from scipy.special import logit

from manyarms.estimation.arrays import Floats, divide
from manyarms.estimation.data.sample import Sample
from manyarms.estimation.inference.binomial import Rates, effective_trials
from manyarms.estimation.models.links import LOGIT, Link
from manyarms.estimation.outcomes.plain import Judged, Plain, Weighted


@dataclass(frozen=True)
class Binary(Plain):
    link: Link = LOGIT
    has_events: bool = True

    def bounds(self, outcome: Floats) -> tuple[float, float]:
        return 0.0, 1.0

    def precision(self, sample: Sample, means: Weighted) -> tuple[Floats | float, dict[str, float]]:
        """How many independent trials each row is worth, and any diagnostics of that."""
        return sample.precision, {}

    def judge(self, sample: Sample, means: Weighted) -> Judged:
        """A level's weighted rate is binomial, at the size that gives it its variance."""
        levels, weight, noise = sample.levels, means.weight, means.noise
        precision, diagnostics = self.precision(sample, means)
        variance = levels.sums(means.reach**2 * means.spread / precision) * noise.design_effect
        variance = means.scale * (variance + means.extra)
        rows = 1 / levels.sums(weight**2 / precision)
        rate, k = np.clip(levels.sums(weight * sample.outcome), 0, 1), len(rows)
        freedom = np.inf if sample.cluster is None else noise.most_freedom
        if not means.direct:
            trials = effective_trials(levels.sums(weight * means.prognosis), variance, rows)
            errors = Rates(rate, trials, np.zeros(k), np.ones(k), means.expected, freedom)
            return Judged(errors, errors.estimate, variance, diagnostics=diagnostics)

        # The rate is carried over to everyone on the logit scale. That is the doubly robust mean
        # under mu_a = expit(f + alpha_a), with alpha_a set to make the level's weighted residual
        # zero, and it cannot leave [0, 1]. A shift in alpha moves a mixed group's logit by less
        # than alpha, so the level's people are matched to everyone in that.
        expected, overall = means.expected, sample.mean(sample.outcome)
        own, everyone = levels.sums(weight * means.spread), sample.mean(means.spread)
        slope = everyone / (overall * (1 - overall)) / divide(own, expected * (1 - expected), 1.0)
        slope = np.clip(slope, 0.67, 1.5)
        offset = logit(overall) - slope * logit(expected)
        trials = effective_trials(expected, variance, rows)
        errors = Rates(rate, trials, offset, slope, np.zeros(k), freedom)
        return Judged(errors, errors.estimate, variance, everyone / own, diagnostics)
