"""A pseudo-outcome for the risk by a horizon, where rows leave before it or enter late.

Let Q(t) be the risk of one who is still at risk at t, which becomes Y once the row's course has
ended, and K(t) the chance that such a one is being followed. The pseudo-outcome is

    Q(0) + the sum over times t of (is followed at t) / K(t) * (Q(next t) - Q(t)),

whose mean is the risk if either K or Q is right (Robins and Rotnitzky 1992). Each level has its own
K, so with no covariates this is Kaplan and Meier's estimate, with left truncation if there is any.
One who enters late also stands for those like her whose course ended before they could enter, so
she gets the weight 1 / S(entry) in Q(0) (Turnbull 1976).

A competing event is no censoring, since Y is then known to be 0. Q is the cumulative incidence
under both hazards, and with no covariates the estimate is Aalen and Johansen's (1978).
"""

from collections import deque
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from manyarms.estimation.data.components import Components
from manyarms.estimation.data.sample import Followed, Sample
from manyarms.estimation.errors import Caution, counted
from manyarms.estimation.families.plain import Ending
from manyarms.estimation.nuisance.competing import differing_rates
from manyarms.estimation.nuisance.hazards import Hazard, Incidence, RiskSets, fit_hazard
from manyarms.estimation.numerics.arrays import Floats, Ints, Mask, divide, group_sums
from manyarms.estimation.numerics.matrices import Matrix, dense, summing_matrix

MOST_EXITS = 32  # the times of censoring are rounded to so many, as each costs a pass over the rows
FEWEST_STAYING = 0.1  # of the share uncensored overall; fewer cannot stand in for a level
FEW_FOLLOWED = 0.2  # of those who have no event by the horizon; fewer get a warning
# Bounds on a row's hazard of censoring over its level's, and on its chance of staying, which keep
# one row from deciding a level's estimate, or its variance.
MOST_RELATIVE, MOST_RELATIVE_IN_VARIANCE, LEAST_STAYING = 20, 5, 1e-3
LEAST_SURVIVING = 0.05  # the chance of lasting until entry, so that no row stands for over twenty


@dataclass(frozen=True)
class FollowUp:
    """The times at which each row is followed, on a grid of those at which any leave or enter."""

    time: Floats  # (n,)
    censored: Mask  # (n,)
    exits: Floats  # the grid
    last: Ints  # (n,) its last time at which each row could be censored
    first: Ints  # (n,) its time at which each row enters; -1 if that is the start

    @classmethod
    def of(cls, ending: Ending, event: Mask) -> "FollowUp":
        """Round the times of censoring and of entry to the grid."""
        time, censored, is_late = ending.time, ending.censored, ending.entry > 0
        most = MOST_EXITS * (2 if is_late.any() else 1)
        exits, which = _grid(np.append(time[censored], ending.entry[is_late]), most)
        # An event at the same time as a censoring or an entry comes first.
        last = np.where(event | ending.competing, np.searchsorted(exits, time), len(exits)) - 1
        first = np.full(len(time), -1)
        last[censored], first[is_late] = np.split(which, [censored.sum()])
        # Where rounding puts an entry after its row's event, the event is still counted. That
        # makes up for the entries that are rounded down, as it does for censoring.
        return cls(time, censored, exits, last, np.where(censored, first, np.minimum(first, last)))

    def ends(self, members: Matrix, weight: Floats, lacking: bool = False) -> Ints:
        """Find the exit after which next to nobody stays, or else give the number of exits.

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


def with_pseudo_outcome(sample: Sample, ending: Ending, name: str | None = None) -> Sample:
    """Replace the outcome by its pseudo-outcome. `name` is that of any competing event."""
    censored, risk_sets, weight = ending.censored, RiskSets.of(ending), sample.weight
    level, event, competing = sample.strata, sample.outcome == 1, None
    if ending.competing.any():
        competing = fit_hazard(sample, level, risk_sets, ending.competing)
    if competing and level.any():
        usual = risk_sets.cumulative_hazard(weight * competing.relative, weight * ending.competing)
        expected = competing.relative * risk_sets.exposure(usual)
        said = differing_rates(sample, ending.competing, expected, str(name))
        sample = replace(sample, warnings=(*sample.warnings, *said))
    if not censored.any() and not ending.entry.any():
        return sample

    incidence = Incidence(level, fit_hazard(sample, level, risk_sets, event), competing)
    censoring: Floats = np.ones(len(level))
    if censored.any():
        censoring = fit_hazard(sample, level, risk_sets, censored).relative
    surviving = np.where(ending.entry > 0, incidence.free_at(ending.entry), 1)
    stands_for = 1 / np.maximum(surviving, LEAST_SURVIVING)
    follow_up = FollowUp.of(ending, event)
    outcome, inflation, followed = _augmented(sample, follow_up, incidence, censoring, stands_for)
    unfollowed = _unfollowed(sample, follow_up) if isinstance(sample.treatment, Components) else {}
    warnings = _few_followed(event, censored, followed.share < 1, len(unfollowed))
    weight = weight * stands_for
    return replace(
        sample,
        outcome=outcome,
        weight=weight / weight[: sample.model_rows].mean() if ending.entry.any() else weight,
        precision=stands_for / inflation,
        warnings=(*sample.warnings, *warnings),
        followed=followed if (followed.share < 1).any() else None,
        unfollowed=unfollowed,
    )


def _augmented(
    sample: Sample, follow_up: FollowUp, incidence: Incidence, censoring: Floats, stands_for: Floats
) -> tuple[Floats, Floats, Followed]:
    """Give the pseudo-outcomes, what multiplies their variances, and how far levels were followed.

    `censoring` is each row's relative hazard of that, and it `stands_for` so many people.
    """
    time, exits, first, level = follow_up.time, follow_up.exits, follow_up.first, incidence.level
    k, weight = level.max() + 1, sample.own_weight

    def sums(values: Floats | Mask) -> Floats:
        return group_sums(level, weight * values, k)

    end = follow_up.ends(summing_matrix(level, np.ones(len(level)), k).T, weight)
    cut = follow_up.last >= end[level]
    last, censored = np.minimum(follow_up.last, end[level]), follow_up.censored | cut
    ((risk, _),) = deque(incidence.course(np.append(exits, np.inf)), 1)
    seen, still = risk.copy(), 1 - risk  # for each row, when its level's follow-up ends

    # `inverse` is 1 / K for a row that is being followed, and 0 for any other. `smooth` is K for
    # the variance, in which one more is taken to be there, or an empty level's would be endless.
    everyone, at_start = sums(stands_for), sums(first < 0)
    inverse = (first < 0) * divide(everyone, at_start)[level]
    smooth = ((at_start + 1) / (everyone + 1))[level]
    outcome, added, before = stands_for * risk, risk * (1 - risk) * (1 / smooth - 1), risk
    for j, (so_far, free) in enumerate(incidence.course(exits)):
        later = np.clip(divide(risk - so_far, free), 0, 1)  # the risk of one who is still at risk
        now = np.where(last >= j, later, sample.outcome)
        outcome += inverse * (now - before)
        there, before = (last >= j) & (first < j), now
        goes = there & censored & (last == j)
        inverse *= there
        alive = sums(inverse)

        mass, gone = sums(there), sums(goes)
        mean = divide(sums(there * censoring), mass, 1.0)
        relative = np.minimum(censoring / mean[level], MOST_RELATIVE)
        stays = np.exp(relative * np.log1p(-divide(gone, mass) * (1 - 1e-12))[level])
        inverse = divide(inverse * ~goes, stays)
        relative = np.minimum(relative, MOST_RELATIVE_IN_VARIANCE)
        next_smooth = smooth * np.exp(relative * np.log1p(-gone / (mass + 1))[level])

        if (comes := (first == j) & (last >= j + censored)).any():
            # Newcomers join as typical of those who stay, and all then stand for the same people.
            stayers, newcomers = sums(there & ~goes), sums(comes)
            inverse += comes * divide(sums(inverse), stayers * (sums(inverse) > 0), 1.0)[level]
            alive = np.where(alive > 0, alive, sums(stands_for * free))
            inverse *= np.where(newcomers > 0, divide(alive, sums(inverse)), 1)[level]
            growth = (stayers + newcomers + 1) / (stayers + 1)
            next_smooth = np.minimum(next_smooth * growth[level], 1)
        next_smooth = np.maximum(next_smooth, LEAST_STAYING)
        added += free * later * (1 - later) * (1 / next_smooth - 1 / smooth)
        smooth = next_smooth
        if (end == j).any():
            seen, still = np.where(end[level] == j, [so_far, free], [seen, still])
    outcome += inverse * (sample.outcome - before)
    # Where nobody had the event, all that is left is the noise of the corrections.
    is_eventless = (sums(sample.outcome) == 0) & (end == len(exits)) & (at_start > 0)
    outcome, added = outcome / stands_for * ~is_eventless[level], np.maximum(added, 0)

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
    """Note the components whose effect would rest on time that nobody was followed for."""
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
    """Give the variance for one row of each level, if its hazard ratio is carried over unseen time.

    The later ratio may stray from the early one as far as levels differ.
    """
    expected, ratio = group_sums(level, seen) + 1e-9, np.log(events.of_level)
    ratio -= np.average(ratio, weights=expected)
    spread = max(np.average(ratio**2 - expected / (expected + 1) ** 2, weights=expected), 0)
    variance = 1 / expected + unseen**2 * spread
    mass = group_sums(level, sample.weight)
    slope = group_sums(level, sample.weight * hazard * np.exp(-hazard)) / mass
    return slope**2 * variance * mass**2 / group_sums(level, sample.weight**2)


def _grid(times: Floats, most: int) -> tuple[Floats, Ints]:
    """Choose a few times that stand for all, each in the middle of its own."""
    distinct, which, counts = np.unique(times, return_inverse=True, return_counts=True)
    if len(distinct) <= most:
        return distinct, which
    middle = (np.cumsum(counts) - counts / 2) / len(times)
    span = (distinct - distinct[0]) / np.ptp(distinct)  # so that no group is long, either
    group = pd.factorize(((middle + span) * most / 2).astype(int))[0]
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
