"""Events over some time at risk: the log link, and a mid-p negative binomial test.

A row's count of mean m has variance linear m + square m^2, which spans the quasi-Poisson and
negative binomial models (Cameron and Trivedi 1986). For the direct estimand, a level's observed
over expected multiplies everyone's rate.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd
from scipy.optimize import nnls
from scipy.special import betainc, gammaincinv, ndtr, rel_entr

from manyarms.estimation.data.sample import Sample
from manyarms.estimation.families.links import LOG
from manyarms.estimation.families.plain import Family, FamilyErrors, LevelMeans, Outcome
from manyarms.estimation.families.requirements import CORRECT, Requirement, is_count, not_negative
from manyarms.estimation.families.sampling import EventErrors, moderated
from manyarms.estimation.numerics.arrays import Floats, Mask, divide

REWEIGHTINGS = 4  # of the regression for the variance, whose weights depend on its result
LIKELY_SPREAD = 0.1  # variance of the levels' own dispersions, assumed only to weight them
LEAST_OWN = 0.5  # of the others' dispersion: a quiet level has more likely missed a long tail
LEAST_DISPERSION = 1e-9  # which is Poisson's distribution, for any count that could occur
MOST_SHARPENED = 1.5  # Tuned: a mean of few rows can be next to nothing, which no lognormal allows
RELATIVE_DISPERSIONS = (1e-4, 1e3)  # as good as Poisson's variance, and as good as a gamma's


@dataclass(frozen=True)
class CountErrors(EventErrors):
    """The sampling distribution of estimates that rest on a negative binomial count of `events`.

    The effect is events unit - origin, and its variance is unit mean + dispersion mean^2 + added.
    """

    events: Floats
    unit: Floats
    dispersion: Floats
    origin: Floats
    df: Floats | float = np.inf
    added: Floats | float = 0.0

    link = LOG

    @property
    def effect(self) -> Floats:
        """The estimates, measured from the origin."""
        return self.events * self.unit - self.origin

    @property
    def inside(self) -> Floats:
        """The estimated means, with half an event for a level that has fewer."""
        return np.maximum(self.events, 0.5) * self.unit

    @property
    def variance(self) -> Floats:
        """The estimates' variances, at the mean that is kept off zero."""
        return self.unit * self.inside + self.dispersion * self.inside**2 + self.added

    def _shape_at(self, mean: Floats) -> Floats:
        return 1 / np.maximum(self.dispersion + self.added / mean**2, LEAST_DISPERSION)

    def less(self, baseline: Floats, scale: Floats, added: Floats) -> Self:
        """Measure from a baseline, which turns each variance v into scale v + added."""
        scale = np.maximum(scale, 1e-6)
        return replace(
            self,
            events=self.events / scale,
            unit=self.unit * scale,
            dispersion=self.dispersion * scale,
            origin=self.origin + baseline,
            added=added,
        )

    def median(self, share: Floats) -> float:
        """Give the median estimate, smoothed so that it does not stick at zero events.

        Skewed noise pulls the median down and not the mean, so the smoothing stops at the mean.
        """
        least = -10 * float(np.max(np.abs(self.effect) + self.origin + self.std_error))
        most = max(super().median(share), float(share @ self.effect))
        return self.smoothed_median(share, least, most)

    def upper_tail(self, mean: Floats) -> Floats:
        """Give the mid-p chance of at least so many events, if this were the true mean."""
        mean = np.maximum(mean, 1e-12 * self.unit)
        expected, shape = mean / self.unit, self._shape_at(mean)
        share = expected / (expected + shape)
        at_least = np.where(self.events > 1e-9, betainc(self.events + 1e-12, shape, share), 1.0)
        return (at_least + betainc(self.events + 1, shape, share)) / 2

    def test(self, mean: Floats) -> tuple[Floats, Mask]:
        """Give the two-sided p-value for a true mean, and say whether the estimate is above it.

        The negative binomial's frailty is a gamma. Costs have a longer tail, so the upper tail is
        taken to be at least that of a lognormal with the same dispersion.
        """
        upper, log_variance = self.upper_tail(mean), np.log1p(self.dispersion + LEAST_DISPERSION)
        gap = np.log(np.maximum(self.events / np.maximum(mean / self.unit, 1e-12), 1))
        lognormal = (gap > 0) * ndtr(-(gap + log_variance / 2) / np.sqrt(log_variance))
        tail = np.maximum(np.minimum(upper, 1 - upper), lognormal)
        return 2 * self.studentised(tail), upper < 0.5

    def likelihood(self, mean: Floats) -> tuple[Floats, Floats, Floats]:
        """Give the negative binomial deviance, score and information at a true mean.

        The log of a long-tailed mean varies less than that of a gamma with the same variance.
        Taking it for a gamma would mistake real differences for noise, so the shape is set to match
        a lognormal.
        """
        events, expected, origin = self.events, mean / self.unit, self.variance_function()[0]
        shape = self._shape_at((origin + events * self.unit) / 2)
        shape = np.minimum(1 / np.log1p(1 / shape) + 0.5, MOST_SHARPENED * shape)
        deviance = rel_entr(events, expected)
        deviance -= (events + shape) * np.log1p((events - expected) / (expected + shape))
        damping = shape / (shape + expected) / mean
        return 2 * deviance, (events - expected) * damping, damping / self.unit

    def variance_function(self) -> tuple[Floats, float]:
        """Give the origin, and the relative coefficient of the squared mean in the variance."""
        origin = np.maximum(self.origin, 1e-9 * self.unit)
        relative = np.median(self.dispersion * origin / self.unit)
        return origin, float(np.clip(relative, *RELATIVE_DISPERSIONS))


def jeffreys_limit(alpha: float) -> float:
    """Give the lower limit of a Poisson mean with no events, where zero would have no logarithm."""
    return float(gammaincinv(0.5, alpha / 2))


@dataclass(frozen=True)
class Dispersion:
    """The two coefficients of a count's variance, and how much noisier each level is than usual."""

    linear: float
    square: float
    own: Floats | float = 1.0  # (k,) what multiplies both in each level
    df: float = np.inf


class Counts(Family):
    """The family of counts of events over an exposure."""

    link = LOG
    has_events = True
    counts_events = True
    may_be_totals = True

    def applies(self, outcome: Outcome) -> bool:
        """Say whether the study names an exposure."""
        return self.options.exposure is not None

    def requirements(self) -> list[Requirement]:
        """Require whole counts of events, and some time at risk wherever there are any."""
        outcome, exposure = self.options.outcome, str(self.options.exposure)
        advice = f'The exposure "{exposure}" is zero, yet has events. {CORRECT}'
        return [
            *is_count("The outcome", outcome),
            not_negative("The exposure", exposure),
            Requirement("events take time", "events_without_exposure", exposure, advice, outcome),
        ]

    def read(self, frame: pd.DataFrame) -> tuple[Floats, Floats | None]:
        """Give each row's rate of events, and its exposure."""
        exposure = self.column(frame, self.options.exposure)
        return self.column(frame, self.options.outcome) / exposure, exposure

    def bounds(self, outcome: Floats) -> tuple[float, float]:
        """Give 0 and infinity, between which a rate lies."""
        return 0.0, np.inf

    def errors(self, sample: Sample, means: LevelMeans) -> FamilyErrors:
        """Treat each level's weighted rate as a negative binomial count of the same variance."""
        levels, influence = sample.levels, means.influence
        is_poisson = sample.has_totals or not self.options.overdispersion
        found = Dispersion(1.0, 0.0) if is_poisson else self._dispersion(sample, means)
        modelled = levels.sums(means.weight * means.prognosis)
        poisson = levels.sums(influence**2 * means.prognosis / sample.precision)
        linear = found.own * found.linear * poisson
        square = found.own * found.square * levels.sums((influence * means.prognosis) ** 2)
        # A cluster's luck and the model's errors multiply a rate, as a row's frailty does.
        square += (means.design_effect - 1) * (linear + square) + means.extra
        linear, square = means.scale * linear, means.scale * np.maximum(square, 0)

        gain = sample.mean(sample.outcome) / means.expected if means.direct else 1.0
        unit = np.maximum(linear, 1e-9 * square) / modelled
        errors = CountErrors(
            events=np.maximum(levels.sums(means.weight * sample.outcome), 0) / unit,
            unit=unit * gain,
            dispersion=square / modelled**2,
            origin=np.zeros(len(unit)) if means.direct else means.expected,
            df=found.df if sample.cluster is None else means.sandwich.pooled_df,
        )
        rate = float(sample.mean(sample.outcome) * np.mean(sample.precision))
        diagnostics = {"dispersion": found.linear + found.square * rate}
        return FamilyErrors(errors, linear + square, gain, diagnostics)

    def _dispersion(self, sample: Sample, means: LevelMeans) -> Dispersion:
        """Regress squared residuals, taken within levels, on the two parts of the variance."""
        levels, size = sample.levels, sample.precision
        shape = means.prognosis
        if self.may_be_totals and not means.direct:  # that model's slopes hold the levels' effects
            shape = np.maximum(means.fitted, 1e-3 * shape)
        share = levels.shares_within(sample.weight * shape)
        mean = size * shape * levels.sums(share * sample.outcome / shape)[levels.code]
        squares = (size * sample.outcome - mean) ** 2
        kept, total = np.maximum(1 - share - means.leverage, 0), levels.sums(mean)
        least = linear = self.event_size(sample, mean, 0.0)
        square = float(divide(squares.sum(), mean @ mean))
        for _ in range(REWEIGHTINGS):
            # A level's fitted mean holds its own luck, which hides some of the second part.
            seen = np.maximum(1 - divide(linear, total), 0)
            seen /= 1 + square * levels.sums(share**2)
            parts = np.column_stack([kept * mean, kept * mean**2 * seen[levels.code]])
            variance = linear * mean + square * mean**2
            scatter = variance * (linear**2 + (2 + 6 * square) * variance)  # of a squared residual
            root = np.sqrt(divide(1, scatter))
            system = root[:, None] * np.column_stack([parts, squares])
            triangle = np.asarray(np.linalg.qr(system, mode="r"))
            more, square = nnls(triangle[:2, :2], triangle[:2, 2] - least * triangle[:2, 0])[0]
            linear, least = least + more, self.event_size(sample, mean, square)
        expected, weight = parts @ [linear, square], (means.influence / size) ** 2
        own = _own_dispersion(sample, weight * squares, weight * expected, weight**2 * scatter)
        # Frailty can have a long tail, so one wild row must not flag its level.
        total = levels.sums(weight * expected)
        frail = divide(levels.sums(weight * parts[:, 1]) * square, total)
        own = np.maximum(own, 1 + frail * (divide(levels.sums(weight * squares), total, 1.0) - 1))
        return Dispersion(linear, square, own, max(float(kept[mean > 0].sum()), 1.0))


def _own_dispersion(sample: Sample, squares: Floats, expected: Floats, scatter: Floats) -> Floats:
    """Estimate how much noisier each level is than the others, beyond chance."""
    sums = sample.levels.sums
    own = divide(sums(squares), sums(expected), 1.0)
    # Tails that are heavier than the model's make every level's figure less sure.
    tails = max(float(np.mean(divide((squares - expected) ** 2, scatter))), 1.0)
    chance = divide(tails * sums(scatter), sums(expected) ** 2, np.inf)
    if not (known := np.isfinite(chance)).any():
        return np.ones(len(own))
    weight = 1 / (chance[known] + LIKELY_SPREAD) ** 2
    real = max(float(np.average((own[known] - 1) ** 2 - chance[known], weights=weight)), 0)
    return np.maximum(moderated(own, real / chance, 1.0, 1.0), LEAST_OWN)
