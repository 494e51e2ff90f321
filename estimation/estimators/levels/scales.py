"""Effects as differences from the baseline, or as logs of ratios to it."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtri

from manyarms.estimation.errors import InputError
from manyarms.estimation.estimators.levels.pseudo_outcomes import LevelScores
from manyarms.estimation.families.counts import jeffreys_limit
from manyarms.estimation.families.links import LOG
from manyarms.estimation.families.sampling import Errors
from manyarms.estimation.inference.baseline import Baseline
from manyarms.estimation.inference.table import ALPHA
from manyarms.estimation.numerics.arrays import Floats
from manyarms.estimation.shrinkage.posterior import Posterior

FIELLER_ROUNDS = 5  # between an interval's end and the baseline's error there; each costs a search
FIELLER_SHARE = 0.02  # of a typical level's variance: a baseline with less hardly moves an end
FIELLER_RATIOS = (1e-3, 1e3)  # at which those rounds stop, where the interval has no end
NO_EVENTS = 0.02  # of half an event: a mean under that is taken for none


class Differences:
    """The estimators and the shrinkage work in differences. A scale converts to and from those."""

    def __init__(self, baseline: Baseline, scores: LevelScores, level: int | None) -> None:
        """Measure from the `baseline`. `level` is itself the baseline, if any level is."""
        self.baseline, self.own, self.level = baseline, scores.errors.own, level
        self.centre = baseline.value + scores.columns.get("expected", 0.0)
        self.differences = baseline.effects(self.own)
        self.half_event: Floats = np.zeros(len(self.centre))

    @property
    def errors(self) -> Errors:
        """The sampling distribution of the effects on this scale."""
        return self.differences

    @property
    def slope(self) -> Floats | float:
        """The slope of this scale on the differences, between zero and the estimate."""
        return 1.0

    @property
    def tangent(self) -> Floats:
        """The same, at the estimate."""
        return np.ones(len(self.centre))

    def forward(self, difference: Floats) -> Floats:
        """Convert differences from the baseline to effects on this scale."""
        return difference

    def back(self, effect: Floats) -> Floats:
        """Convert effects on this scale to differences from the baseline."""
        return effect

    def spread(self, these: Floats, those: Floats) -> float:
        """Give the standard deviation of the gaps between two sets of means, on this scale."""
        return float(np.std(these - those))

    def limits(self, least: float, most: float) -> tuple[Floats, Floats]:
        """Give the least and greatest effects that keep a mean between `least` and `most`."""
        return least - self.centre, most - self.centre

    def adjusted(self, origin: Floats, case_mix: float, overall: float) -> Floats:
        """Give the means on this scale, for people who are expected `case_mix` over `overall`."""
        return origin + self.errors.effect - case_mix

    def effect(self, posterior: Posterior) -> Floats:
        """Give the posterior mean effects on this scale, measured from any baseline level."""
        effect = self.forward(posterior.mean)
        return effect if self.level is None else effect - effect[self.level]

    def interval(self, posterior: Posterior) -> tuple[Floats, Floats]:
        """Give the ends of the 95% posterior intervals, measured from any baseline level."""
        return (posterior if self.level is None else posterior.less(self.level)).interval(ALPHA)


class Ratios(Differences):
    """The log scale, on which an effect is the log of a level's mean over the baseline."""

    def __init__(self, baseline: Baseline, scores: LevelScores, level: int | None) -> None:
        super().__init__(baseline, scores, level)
        if not (self.centre > 1e-9 * np.abs(scores.columns["observed"]).max()).all():
            raise InputError('scale "log" needs a baseline above zero. Choose another baseline.')
        # A level with no events is taken to have half of one, which is worth this much.
        self.half_event = np.minimum(scores.errors.null_variance / self.centre, self.centre) / 2

    @property
    def errors(self) -> "LogErrors":
        """The sampling distribution of the log ratios."""
        return LogErrors(self)

    @property
    def slope(self) -> Floats:
        """The slope of the log ratio on the difference, halfway between zero and the estimate."""
        return np.exp(-self.errors.effect / 2) / self.centre

    @property
    def tangent(self) -> Floats:
        """The slope of the log ratio on the difference, at the estimate."""
        return np.exp(-self.errors.effect) / self.centre

    def forward(self, difference: Floats) -> Floats:
        """Convert differences to log ratios. A level with no events is given half of one."""
        mean = self.centre + difference
        mean = np.where(mean > NO_EVENTS * self.half_event, mean, self.half_event)
        return np.log(mean / self.centre)

    def back(self, effect: Floats) -> Floats:
        """Convert log ratios to differences from the baseline."""
        return self.centre * np.expm1(effect)

    def spread(self, these: Floats, those: Floats) -> float:
        """Give the standard deviation of the log ratios of two sets of positive means."""
        both = (these > 0) & (those > 0)
        return float(np.std(np.log(these[both] / those[both]))) if both.any() else 0.0

    def limits(self, least: float, most: float) -> tuple[Floats, Floats]:
        """Give the least and greatest log ratios that keep a mean between `least` and `most`."""
        return np.full(len(self.centre), -np.inf), np.log(most / self.centre)

    def adjusted(self, origin: Floats, case_mix: float, overall: float) -> Floats:
        """Give the logs of the means, for people who are expected `case_mix` over `overall`."""
        return (
            LOG.predictor(origin)
            + self.errors.effect
            - LOG.predictor(np.array(1 + case_mix / overall))
        )

    def interval(self, posterior: Posterior) -> tuple[Floats, Floats]:
        """Give the ends of the 95% posterior intervals of the log ratios.

        A mixture of normals may reach below zero, where a ratio cannot. A lognormal's bound then
        serves.
        """
        low, high = posterior.interval(ALPHA)
        middle = self.forward(posterior.mean)
        error = np.sqrt(posterior.variance) / self.centre / np.exp(middle)
        reaches_zero = self.centre + low <= NO_EVENTS * self.half_event
        low = np.where(reaches_zero, middle + ndtri(ALPHA / 2) * error, self.forward(low))
        below, above = np.maximum(middle - low, 0), np.maximum(self.forward(high) - middle, 0)
        if (j := self.level) is not None:
            other = np.arange(len(middle)) != j
            below, above = other * np.hypot(below, above[j]), other * np.hypot(above, below[j])
        return self.effect(posterior) - below, self.effect(posterior) + above

    def at(self, ratio: Floats) -> Errors:
        """Give the errors of the differences if this were the true ratio (Fieller 1954).

        The ratio multiplies the baseline's own error.
        """
        baseline = replace(self.baseline, added=self.baseline.added * ratio**2)
        return baseline.effects(self.own)


@dataclass(frozen=True)
class LogErrors(Errors):
    """The sampling distribution of log ratios, which is derived from that of the differences."""

    scale: Ratios

    @property
    def effect(self) -> Floats:
        """The estimated log ratios."""
        return self.scale.forward(self.scale.differences.effect)

    @property
    def variance(self) -> Floats:
        """The variances of the log ratios, by the delta method."""
        ratio = np.exp(self.effect)
        return self.scale.at(ratio).variance / (ratio * self.scale.centre) ** 2

    def p_values(self) -> Floats:
        """Give the differences' p-values, since a ratio of 1 is a difference of 0."""
        return self.scale.differences.p_values()

    def interval(self, alpha: float) -> tuple[Floats, Floats]:
        """Give the intervals of the log ratios, by Fieller's method where that matters."""
        scale = self.scale
        least = 2 * jeffreys_limit(alpha) * scale.half_event / scale.centre
        ends = [1 + end / scale.centre for end in scale.differences.interval(alpha)]
        matters = np.median(scale.baseline.added / scale.differences.variance) > FIELLER_SHARE
        for _ in range(FIELLER_ROUNDS if matters else 0):
            ends = [
                1 + scale.at(np.clip(ratio, *FIELLER_RATIOS)).interval(alpha)[side] / scale.centre
                for side, ratio in enumerate(ends)
            ]
        low, high = (np.log(np.maximum(ratio, least)) for ratio in ends)
        return np.minimum(low, self.effect), np.maximum(high, self.effect)


SCALES = {"difference": Differences, "log": Ratios}
