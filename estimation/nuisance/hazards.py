"""Proportional hazards for the outcome, a competing event or censoring, with late entry.

A row is at risk after its entry, up to and including its time. The model is Cox's (1972), fitted as
a Poisson regression whose exposure is Breslow's (1974) baseline hazard over that stretch.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from manyarms.estimation.data.components import Components
from manyarms.estimation.data.sample import Sample
from manyarms.estimation.families.links import LOG
from manyarms.estimation.families.plain import Ending
from manyarms.estimation.nuisance.basis import MOST_SQUARES, SQUARE_SCALE, most_prognostic, product
from manyarms.estimation.nuisance.linear import WithinLoss, fit_linear
from manyarms.estimation.numerics.arrays import Floats, Ints, Mask, divide, group_sums

ROUNDS = 2  # of the baseline and the slopes, after which they hardly move
WIDEST = 6  # log hazard ratio, so that no one row makes up a risk set
EVENTS_PER_COLUMN = 10  # with fewer, the slopes would be noise (Peduzzi et al. 1995)


@dataclass(frozen=True)
class RiskSets:
    """The distinct times, and the first and last of them at which each row is at risk."""

    times: Floats  # in order
    start: Ints  # (n,) the place of the first at which each row is at risk
    end: Ints  # (n,) the place of its own time

    @classmethod
    def of(cls, ending: Ending) -> "RiskSets":
        """Place each row's entry and end among the distinct times."""
        times, end = np.unique(ending.time, return_inverse=True)
        return cls(times, np.searchsorted(times, ending.entry, "right") * (ending.entry > 0), end)

    def cumulative_hazard(self, risk: Floats, events: Floats) -> Floats:
        """Give Breslow's estimate at each time, from the rows' weighted risks and events."""
        count = len(self.times)
        staying = group_sums(self.end, risk)[::-1].cumsum()[::-1]
        to_come = group_sums(self.start, risk, count + 1)[::-1].cumsum()[::-1][1:]
        at_risk = np.maximum(staying - to_come, group_sums(self.end, risk))  # against rounding
        return divide(group_sums(self.end, events), at_risk).cumsum()

    def exposure(self, cumulative: Floats) -> Floats:
        """Give the part of a cumulative hazard for which each row was at risk."""
        return cumulative[self.end] - np.append(0, cumulative)[self.start]


@dataclass(frozen=True)
class Hazard:
    """A fitted hazard: the baseline's, times each row's and its level's relative ones."""

    relative: Floats  # (n,) from the row's covariates
    of_level: Floats  # (k,)
    times: Floats  # each distinct one, in order
    cumulative: Floats  # the baseline hazard up to and including each

    def by(self, times: Floats) -> Floats:
        """Give the cumulative baseline hazard at some times."""
        return np.append(0, self.cumulative)[np.searchsorted(self.times, times, side="right")]


@dataclass(frozen=True)
class Incidence:
    """Each row's course under the outcome's hazard, and under any competing event's."""

    level: Ints
    events: Hazard
    competing: Hazard | None

    def course(self, times: Floats) -> Iterator[tuple[Floats, Floats]]:
        """Give at each time the chance of having had the outcome, and of neither event."""
        hazards = [each for each in (self.events, self.competing) if each]
        rates = [each.relative * each.of_level[self.level] for each in hazards]
        risk, free = np.zeros(len(self.level)), np.ones(len(self.level))
        for steps in np.diff([each.by(times) for each in hazards], prepend=0).T:
            own, *other = (rate * step for rate, step in zip(rates, steps, strict=True))
            ending = free * -np.expm1(-sum(other, own))
            risk = risk + (ending * divide(own, own + other[0]) if other else ending)
            free = free - ending
            yield risk, free

    def free_at(self, times: Floats) -> Floats:
        """Give each row's chance of having had neither event by its own one of the (n,) times."""
        hazards = [each for each in (self.events, self.competing) if each]
        return np.exp(
            -np.sum([x.relative * x.of_level[self.level] * x.by(times) for x in hazards], axis=0)
        )


def fit_hazard(sample: Sample, level: Ints, risk_sets: RiskSets, ended: Mask) -> Hazard:
    """Fit the hazard of one way of ending, with a shrunken effect for each level.

    It depends on the covariates, the squares of those that matter most, and a vector's components.
    """
    columns, weight = sample.covariates.dense, sample.weight
    curved = columns[:, most_prognostic(sample.covariates, sample.outcome)[1][:MOST_SQUARES]]
    columns = np.hstack([columns, SQUARE_SCALE * (product(curved, curved) - 1)])
    room = ended[: sample.model_rows].sum() / EVENTS_PER_COLUMN - columns.shape[1]
    components = None
    if isinstance(sample.treatment, Components) and room >= len(sample.treatment.kept):
        components = sample.treatment.standardised()
    covariates = replace(sample.covariates, dense=columns if room >= 0 else columns[:, :0])
    relative: Floats = np.ones(len(ended))
    of_level = np.ones(level.max() + 1)

    def baseline() -> Floats:
        return risk_sets.cumulative_hazard(weight * relative * of_level[level], weight * ended)

    for _ in range(ROUNDS):
        exposure = risk_sets.exposure(baseline())
        loss = WithinLoss(divide(ended, exposure), weight * exposure, level, len(of_level), LOG)
        fit = fit_linear(covariates, loss, components=components)
        relative, of_level = np.exp(np.clip(fit.predictor, -WIDEST, WIDEST)), np.exp(fit.intercept)
    cumulative = baseline()
    if (revised := slice(sample.model_rows or len(ended), None)).start < len(ended):
        # An amendment's rows have no say in the fit, but their levels need ratios of their own.
        own, expected = sample.own_weight[revised], relative * risk_sets.exposure(cumulative)
        seen, usual = (
            group_sums(level[revised], own * x[revised], len(of_level)) for x in (ended, expected)
        )
        of_level = np.where(usual > 0, (seen + 1) / (usual + 1), of_level)
    return Hazard(relative, of_level, risk_sets.times, cumulative)
