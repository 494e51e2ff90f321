"""A pseudo-outcome for the risk by a horizon, where some rows are censored before it.

With G(t) the chance of being uncensored and Q(t) the risk of one still at risk at t, it is

    Y uncensored / G(T) + sum_t Q(t) (censored at t - at risk at t * hazard of censoring) / G(t),

whose mean is the risk if either G or Q is right (Robins and Rotnitzky 1992). Each level has its
own share censored at each time, so with no covariates this is Kaplan and Meier's estimate.

A competing event is no censoring, since Y is then known to be 0. Q is the cumulative incidence
under both hazards, and with no covariates the estimate is Aalen and Johansen's (1978).
"""

from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from manyarms.estimation.data.components import Components
from manyarms.estimation.data.levels import Levels
from manyarms.estimation.data.sample import Followed, Sample
from manyarms.estimation.errors import Caution, counted
from manyarms.estimation.families.links import LOG
from manyarms.estimation.families.plain import Ending
from manyarms.estimation.nuisance.basis import MOST_SQUARES, SQUARE_SCALE, most_prognostic, product
from manyarms.estimation.nuisance.competing import differing_rates
from manyarms.estimation.nuisance.linear import WithinLoss, fit_linear
from manyarms.estimation.numerics.arrays import Floats, Ints, Mask, divide, group_sums
from manyarms.estimation.numerics.matrices import Matrix, dense, summing_matrix

MOST_EXITS = 32  # the times of censoring are rounded to so many, as each costs a pass over the rows
FEWEST_STAYING = 0.1  # of the share uncensored overall; fewer cannot stand in for a level
FEW_FOLLOWED = 0.2  # of those who have no event by the horizon; fewer get a warning
# Bounds on a row's hazard of censoring over its level's, and on its chance of staying, which keep
# one row from deciding a level's estimate, or its variance.
MOST_RELATIVE, MOST_RELATIVE_IN_VARIANCE, LEAST_STAYING = 20, 5, 1e-3
ROUNDS = 2  # of the baseline and the slopes, after which they hardly move
WIDEST = 6  # log hazard ratio, so that no one row makes up a risk set
EVENTS_PER_COLUMN = 10  # with fewer, the slopes would be noise (Peduzzi et al. 1995)


@dataclass(frozen=True)
class Hazard:
    relative: Floats  # (n,) from the row's covariates
    of_level: Floats  # (k,)
    times: Floats  # each distinct one, in order
    cumulative: Floats  # the baseline hazard up to and including each

    def by(self, times: Floats) -> Floats:
        return np.append(0, self.cumulative)[np.searchsorted(self.times, times, side="right")]


@dataclass(frozen=True)
class Incidence:
    """Each row's course under the outcome's hazard, and under any competing event's."""

    level: Ints
    events: Hazard
    competing: Hazard | None

    def course(self, times: Floats) -> Iterator[tuple[Floats, Floats]]:
        """At each time: the chance of having had the outcome, and of having had neither event."""
        hazards = [each for each in (self.events, self.competing) if each]
        rates = [each.relative * each.of_level[self.level] for each in hazards]
        risk, free = np.zeros(len(self.level)), np.ones(len(self.level))
        for steps in np.diff([each.by(times) for each in hazards], prepend=0).T:
            own, *other = (rate * step for rate, step in zip(rates, steps, strict=True))
            ending = free * -np.expm1(-sum(other, own))
            risk, free = (
                risk + (ending * divide(own, own + other[0]) if other else ending),
                free - ending,
            )
            yield risk, free


@dataclass(frozen=True)
class FollowUp:
    time: Floats  # (n,)
    censored: Mask  # (n,)
    exits: Floats  # the times at which rows are censored
    last: Ints  # (n,) the last of them at which each row could be

    def ends(self, members: Matrix, weight: Floats, lacking: bool = False) -> Ints:
        """The exit after which next to nobody stays, or the number of exits if there is none.

        That is for each group of the (n, k) `members`, or else for those who are `lacking` in it.
        """
        count = len(self.exits)

        def by_exit(each: Floats) -> Floats:
            adding = summing_matrix(self.last + 1, each, count + 1)
            own, everyone = dense(adding @ members)[1:], adding.sum(axis=1)[1:, None]
            return np.hstack([everyone, everyone - own if lacking else own])

        there, gone = by_exit(weight)[::-1].cumsum(axis=0)[::-1], by_exit(weight * self.censored)
        staying = np.cumprod(1 - divide(gone, there * (there > 1e-9 * there[0, 0])), axis=0)
        too_few = staying[:, 1:] < FEWEST_STAYING * staying[:, :1]
        return np.where(too_few.any(axis=0), too_few.argmax(axis=0), count)


def cumulative_hazard(moment: Ints, risk: Floats, events: Floats) -> Floats:
    """Breslow's (1974), at each distinct time. `moment` is each row's place among those."""
    return divide(
        group_sums(moment, events), group_sums(moment, risk)[::-1].cumsum()[::-1]
    ).cumsum()


def fit_hazard(sample: Sample, level: Ints, time: Floats, ended: Mask) -> Hazard:
    """Proportional hazards (Cox 1972) with a shrunken effect for each level, as Poisson regression
    on the covariates, the squares of those that matter most, and a vector's components."""
    times, moment = np.unique(time, return_inverse=True)
    columns, weight = sample.covariates.dense, sample.weight
    curved = columns[:, most_prognostic(sample.covariates, sample.outcome)[1][:MOST_SQUARES]]
    columns = np.hstack([columns, SQUARE_SCALE * (product(curved, curved) - 1)])
    room, components = ended.sum() / EVENTS_PER_COLUMN - columns.shape[1], None
    if isinstance(sample.treatment, Components) and room >= len(sample.treatment.kept):
        components = sample.treatment.standardised()
    covariates = replace(sample.covariates, dense=columns if room >= 0 else columns[:, :0])
    relative: Floats = np.ones(len(time))
    of_level = np.ones(level.max() + 1)

    def baseline() -> Floats:
        return cumulative_hazard(moment, weight * relative * of_level[level], weight * ended)

    for _ in range(ROUNDS):
        exposure = baseline()[moment]
        loss = WithinLoss(divide(ended, exposure), weight * exposure, level, len(of_level), LOG)
        fit = fit_linear(covariates, loss, components=components)
        relative, of_level = np.exp(np.clip(fit.predictor, -WIDEST, WIDEST)), np.exp(fit.intercept)
    return Hazard(relative, of_level, times, baseline())


def with_pseudo_outcome(sample: Sample, ending: Ending, name: str | None = None) -> Sample:
    """`name` is that of the competing event."""
    time, censored = ending.time, ending.censored
    level, event = np.zeros(len(time), int), sample.outcome == 1
    if isinstance(sample.treatment, Levels):
        level = sample.treatment.code
    competing = (
        fit_hazard(sample, level, time, ending.competing) if ending.competing.any() else None
    )
    if competing and level.any():
        moment, relative = np.searchsorted(competing.times, time), competing.relative
        usual = cumulative_hazard(
            moment, sample.weight * relative, sample.weight * ending.competing
        )
        said = differing_rates(sample, ending.competing, relative * usual[moment], str(name))
        sample = replace(sample, warnings=(*sample.warnings, *said))
    if not censored.any():
        return sample
    incidence = Incidence(level, fit_hazard(sample, level, time, event), competing)
    censoring = fit_hazard(sample, level, time, censored).relative
    exits, which = _exits(time[censored])
    # The exits at which each row could be censored. An event at the same time comes first.
    last = np.where(event | ending.competing, np.searchsorted(exits, time), len(exits)) - 1
    last[censored] = which
    follow_up = FollowUp(time, censored, exits, last)
    outcome, inflation, followed = _augmented(sample, level, follow_up, incidence, censoring)
    unfollowed = _unfollowed(sample, follow_up) if isinstance(sample.treatment, Components) else {}
    warnings = _few_followed(event, censored, followed.share < 1, len(unfollowed))
    return replace(
        sample,
        outcome=outcome,
        precision=1 / inflation,
        warnings=(*sample.warnings, *warnings),
        followed=followed if (followed.share < 1).any() else None,
        unfollowed=unfollowed,
    )


def _augmented(
    sample: Sample, level: Ints, follow_up: FollowUp, incidence: Incidence, censoring: Floats
) -> tuple[Floats, Floats, Followed]:
    """The pseudo-outcomes, what censoring multiplies their variances by, and how far each level was
    followed. `censoring` is each row's relative hazard."""
    time, censored = follow_up.time, follow_up.censored
    exits, last = follow_up.exits, follow_up.last
    k, weight = level.max() + 1, sample.weight
    end = follow_up.ends(summing_matrix(level, np.ones(len(level)), k).T, weight)
    cut = last >= end[level]
    last, censored = np.minimum(last, end[level]), censored | cut

    ((risk, _),) = deque(incidence.course(np.append(exits, np.inf)), 1)
    seen, still = risk.copy(), 1 - risk  # for each row, when its level's follow-up ends
    outcome, added = np.zeros((2, len(time)))
    staying, smooth = np.ones((2, len(time)))
    for j, (so_far, free) in enumerate(incidence.course(exits)):
        there, goes = weight * (last >= j), censored & (last == j)
        mass = group_sums(level, there, k)
        gone = group_sums(level[goes], weight[goes], k)
        mean = divide(group_sums(level, there * censoring, k), mass, 1.0)
        relative = np.minimum(censoring / mean[level], MOST_RELATIVE)
        stays = np.exp(relative * np.log1p(-divide(gone, mass) * (1 - 1e-12))[level])
        later = np.clip(divide(risk - so_far, free), 0, 1)  # the risk of one who is still at risk

        outcome[goes] += later[goes] / staying[goes]
        stayers = np.flatnonzero((last >= j) & ~goes)
        staying[stayers] *= stays[stayers]
        outcome[stayers] -= (later * (1 - stays))[stayers] / staying[stayers]
        # For the variance, one more is taken to stay, or the last to go would make it endless.
        relative = np.minimum(relative, MOST_RELATIVE_IN_VARIANCE)
        stays = np.exp(relative * np.log1p(-gone / (mass + 1))[level])
        smooth = np.maximum(smooth * stays, LEAST_STAYING)
        added += free * later * (1 - later) * (1 - stays) / smooth
        if (end == j).any():
            seen, still = np.where(end[level] == j, [so_far, free], [seen, still])
    outcome += sample.outcome * ~cut / staying

    followed = Followed(np.ones(k), np.ones(k))
    if (cut_short := end < len(exits)).any():
        whole, part = (-np.log1p(-np.minimum(each, 1 - 1e-12)) for each in (risk, seen))
        share = divide(group_sums(level, weight * part), group_sums(level, weight * whole), 1.0)
        at_risk = divide(
            group_sums(level, weight * still), group_sums(level, weight * (1 - seen)), 1.0
        )
        followed = Followed(
            np.where(cut_short, np.minimum(share, 1 - 1e-9), 1), np.round(at_risk, 9)
        )
        events, until = incidence.events, np.append(exits, np.inf)[end]
        exposed = (
            events.relative * events.of_level[level] * events.by(np.minimum(time, until[level]))
        )
        carried = _carried_variance(sample, level, events, whole, exposed, 1 - share)
        beyond = np.clip(carried[level] - risk * (1 - risk), 0, added)
        added = np.where(cut_short[level], beyond, added)
    return outcome, 1 + divide(added, risk * (1 - risk)), followed


def _unfollowed(sample: Sample, follow_up: FollowUp) -> dict[int, str]:
    """The components whose effect would rest on time that nobody was followed for."""
    components, exits, notes = sample.components, len(follow_up.exits), {}
    having = components.values != 0
    for whom, lacking in (("has", False), ("lacks", True)):
        ends = follow_up.ends(having, sample.weight, lacking)
        for j in np.flatnonzero(ends < exits).tolist():
            notes[j] = f"follow-up ends early: next to nobody who {whom} it reaches the horizon"
    return notes


def _carried_variance(
    sample: Sample, level: Ints, events: Hazard, hazard: Floats, seen: Floats, unseen: Floats
) -> Floats:
    """For one row of each level, if its hazard ratio is carried over the `unseen` share of time.

    The later ratio may stray from the early one as far as levels differ.
    """
    expected, ratio = group_sums(level, seen) + 1e-9, np.log(events.of_level)
    ratio -= np.average(ratio, weights=expected)
    spread = max(np.average(ratio**2 - expected / (expected + 1) ** 2, weights=expected), 0)
    variance = 1 / expected + unseen**2 * spread
    mass = group_sums(level, sample.weight)
    slope = group_sums(level, sample.weight * hazard * np.exp(-hazard)) / mass
    return slope**2 * variance * mass**2 / group_sums(level, sample.weight**2)


def _exits(times: Floats) -> tuple[Floats, Ints]:
    """A few times that stand for all, each in the middle of its own, and which is each row's."""
    distinct, which, counts = np.unique(times, return_inverse=True, return_counts=True)
    if len(distinct) <= MOST_EXITS:
        return distinct, which
    middle = (np.cumsum(counts) - counts / 2) / len(times)
    span = (distinct - distinct[0]) / np.ptp(distinct)  # so that no group is long, either
    group = pd.factorize(((middle + span) * MOST_EXITS / 2).astype(int))[0]
    first = distinct[np.unique(group, return_index=True)[1]]  # so that a lone time is not rounded
    later = group_sums(group, counts * (distinct - first[group])) / group_sums(group, counts)
    return first + later, group[which]


def _few_followed(event: Mask, censored: Mask, cut_short: Mask, unfollowed: int) -> list[Caution]:
    warnings = []
    if (share := np.sum(~event & ~censored) / np.sum(~event)) < FEW_FOLLOWED:
        text = (
            f"Only {share:.1%} of those with no event are followed to the horizon, so the "
            "risks lean on the model of who leaves. An earlier horizon would be surer."
        )
        warnings.append(Caution("few followed", text))
    if count := int(cut_short.sum()):
        text = (
            f"{counted(count, 'levels follow')} next to nobody to the horizon. The later "
            "risk there is the other levels', times the hazard ratio seen until then. "
            "Their intervals and flags assume nothing about it."
        )
        warnings.append(Caution("follow-up ends early", text))
    if unfollowed:
        text = (
            f"{counted(unfollowed, 'components are')} not estimable: next to nobody with, or "
            "without, each such one is followed to the horizon. An earlier horizon may serve."
        )
        warnings.append(Caution("follow-up ends early", text))
    return warnings
