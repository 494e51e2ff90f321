"""Tests and intervals for a vector's log ratios, which may rest on very few events.

A logarithm's error is far from normal there, and with no events has no size at all. So an on/off
component is judged as a count: of the events on its rarer side, beside those that the pilot
expects. All other error, such as the other side's, is that count's overdispersion.
"""

from dataclasses import dataclass

import numpy as np

from manyarms.estimation.data.sample import Sample
from manyarms.estimation.families.counts import CountErrors, jeffreys_limit
from manyarms.estimation.families.sampling import Errors, moderated
from manyarms.estimation.families.student import StudentErrors
from manyarms.estimation.nuisance.linearisation import LEAST_POISSON
from manyarms.estimation.numerics.arrays import Floats, Ints

PRIOR_EVENTS = 10  # Tuned: at which a component's own scatter counts as much as the model's


@dataclass(frozen=True)
class RatioErrors(Errors):
    """The sampling distributions of log ratios, with a test on counts where the events are few."""

    plain: Errors  # of every component, which stand for those not counted
    counted: Ints  # positions of those that are judged as counts
    counts: CountErrors  # of their ratios less 1, the rarer side over the other
    side: Floats  # 1 if the rarer side is on, and -1 if it is off
    most: Floats  # the ratio that would make an event certain on that side

    @property
    def effect(self) -> Floats:
        """The log ratios. A side with no events gets half of one, or of what was expected."""
        counts = self.counts
        ratio = np.maximum(counts.events * counts.unit, np.minimum(counts.unit, 1) / 2)
        return self._among(self.plain.effect, self.side * np.log(ratio))

    @property
    def variance(self) -> Floats:
        """The log ratios' sampling variances."""
        return self._among(self.plain.variance, self.counts.variance / self.counts.inside**2)

    def p_values(self) -> Floats:
        """Give the p-values of a ratio of 1."""
        return self._among(self.plain.p_values(), self.counts.p_values())

    def interval(self, alpha: float) -> tuple[Floats, Floats]:
        """Give the intervals of the log ratios, kept finite where there are no events."""
        least = jeffreys_limit(alpha) * self.counts.unit
        ratios = np.clip(1 + np.array(self.counts.interval(alpha)), least, self.most)
        low, high = np.sort(self.side * np.log(ratios), axis=0)
        plain, effect = self.plain.interval(alpha), self.effect
        return (
            np.minimum(self._among(plain[0], low), effect),
            np.maximum(self._among(plain[1], high), effect),
        )

    def _among(self, plain: Floats, counted: Floats) -> Floats:
        values = plain.copy()
        values[self.counted] = counted
        return values


def ratio_errors(
    sample: Sample, which: Ints, errors: StudentErrors, modelled: Floats, most: float
) -> RatioErrors:
    """Give the errors of log ratios, treating those that rest on few events as counts.

    `modelled` is the variance of each of `which` if its rows were as noisy as the others, and
    `most` is the greatest mean that the outcome can have.
    """
    pilot, components = sample.linearised, sample.components
    assert pilot is not None
    rows = [pilot.mean, pilot.outcome, pilot.weight * pilot.poisson, np.ones(len(pilot.mean))]
    weighted = np.array(rows) * pilot.weight
    on = (weighted @ components.values)[:, which]
    off = weighted.sum(axis=1, keepdims=True) - on
    is_rarer = on[0] <= off[0]
    sums = np.where(is_rarer, on, off)
    # Events that are more likely than not are skewed the other way from a count.
    counted = np.flatnonzero(components.binary[which] & (sums[0] / most < sums[3] / 2))
    side = np.where(is_rarer[counted], 1.0, -1.0)
    expected, seen, poisson, mass = sums[:, counted]
    # As shares of what is expected. The linear step on the logarithm is redone on the ratio.
    seen, poisson = np.maximum(seen / expected, 0), poisson / expected**2
    at_pilot = np.exp(side * errors.effect[counted] - (seen - 1))

    own = errors.variance[counted] - seen * poisson
    rest = moderated(own, seen / poisson, modelled[counted] - poisson, PRIOR_EVENTS)
    poisson = np.maximum(poisson + np.minimum(rest, 0), LEAST_POISSON * poisson)
    counts = CountErrors(
        events=seen / poisson,
        unit=at_pilot * poisson,
        dispersion=np.maximum(rest, 0),
        origin=np.ones(len(counted)),
        df=errors.df[counted],
    )
    certain = np.maximum(most * at_pilot * mass / expected, 1)
    return RatioErrors(errors, counted, counts, side, certain)
