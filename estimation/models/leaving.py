"""Pseudo-outcomes for the risk by a horizon, where some leave before it.

Those who stay stand in for those who leave, and the event's model corrects for the ways in which
they differ. Each level has its own share who leave at each time, as in Kaplan and Meier's estimate.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from manyarms.estimation.arrays import Floats, Ints, Mask, divide, group_sums
from manyarms.estimation.data.sample import Sample
from manyarms.estimation.models.hazards import Hazard

MOST_EXITS = 32  # the times at which people leave are rounded to so many
FEWEST_STAYING = 0.1  # of the share who stay overall; fewer cannot stand in for a level


@dataclass(frozen=True)
class Followed:
    outcome: Floats  # (n,)
    inflation: Floats  # (n,) its variance over that of the outcome if nobody had left
    cut_short: Mask  # (k,) the level's later risk comes from the event's model alone


def follow(
    sample: Sample, level: Ints, time: Floats, left: Mask, events: Hazard, leaving: Floats
) -> Followed:
    """`leaving` is each row's relative hazard of leaving."""
    exits, which = _exits(time[left])
    # The exits at which each row is there to leave. An event at the same time comes first.
    last = np.where(sample.outcome == 1, np.searchsorted(exits, time), len(exits)) - 1
    last[left] = which
    k, weight = level.max() + 1, sample.weight
    end = _ends_of_follow_up(level, last, left, weight, len(exits))
    cut = last >= end[level]
    last, left = np.minimum(last, end[level]), left | cut

    rate, whole = events.relative * events.of_level[level], events.by(np.array(np.inf))
    unharmed = np.exp(-rate * whole)
    outcome, added = np.zeros((2, len(time)))
    staying, smooth = np.ones((2, len(time)))
    for j, so_far in enumerate(events.by(exits)):
        there, goes = weight * (last >= j), left & (last == j)
        mass = group_sums(level, there, k)
        gone = group_sums(level[goes], weight[goes], k)
        mean = divide(group_sums(level, there * leaving, k), mass, 1.0)
        relative = np.minimum(leaving / mean[level], 20)
        stays = np.exp(relative * np.log1p(-divide(gone, mass) * (1 - 1e-12))[level])
        later = -np.expm1(rate * (so_far - whole))  # the risk of one who is still unharmed

        outcome[goes] += later[goes] / staying[goes]
        stayers = np.flatnonzero((last >= j) & ~goes)
        staying[stayers] *= stays[stayers]
        outcome[stayers] -= (later * (1 - stays))[stayers] / staying[stayers]
        # For the variance, one more is taken to stay, or the last to leave would make it endless.
        stays = np.exp(np.minimum(relative, 5) * np.log1p(-gone / (mass + 1))[level])
        smooth = np.maximum(smooth * stays, 1e-3)
        added += unharmed * later * (1 - stays) / smooth
    outcome += sample.outcome * ~cut / staying

    cut_short = end < len(exits)
    if cut_short.any():
        until = np.append(exits, np.inf)[end]
        seen = events.by(np.minimum(time, until[level]))
        unseen = 1 - divide(events.by(until), whole, 1.0)
        carried = _carried_variance(sample, level, events, rate * whole, rate * seen, unseen)
        beyond = np.clip(carried[level] - unharmed * (1 - unharmed), 0, added)
        added = np.where(cut_short[level], beyond, added)
    return Followed(outcome, 1 + divide(added, unharmed * (1 - unharmed)), cut_short)


def _ends_of_follow_up(level: Ints, last: Ints, left: Mask, weight: Floats, exits: int) -> Ints:
    """The exit after which next to nobody stays at each level, or `exits` if there is none."""
    k, cell = level.max() + 1, level * (exits + 1) + last + 1
    ending, gone = (
        group_sums(cell, each, k * (exits + 1)).reshape(k, -1)[:, 1:]
        for each in (weight, weight * left)
    )
    there = ending[:, ::-1].cumsum(axis=1)[:, ::-1]
    staying = np.cumprod(1 - divide(gone, there), axis=1)
    overall = np.cumprod(1 - divide(gone.sum(axis=0), there.sum(axis=0)))
    too_few = staying < FEWEST_STAYING * overall
    return np.where(too_few.any(axis=1), too_few.argmax(axis=1), exits)


def _carried_variance(
    sample: Sample, level: Ints, events: Hazard, hazard: Floats, seen: Floats, unseen: Floats
) -> Floats:
    """For one row of each level, if its hazard ratio is carried over the `unseen` share of time.

    The later ratio may stray from the early one as far as levels differ.
    """
    expected, ratio = group_sums(level, seen) + 1e-9, np.log(events.of_level)
    ratio -= np.average(ratio, weights=expected)
    spread = max(np.average(ratio**2 - expected / (expected + 1) ** 2, weights=expected), 0)
    doubt = 1 / expected + unseen**2 * spread
    mass = group_sums(level, sample.weight)
    slope = group_sums(level, sample.weight * hazard * np.exp(-hazard)) / mass
    return slope**2 * doubt * mass**2 / group_sums(level, sample.weight**2)


def _exits(times: Floats) -> tuple[Floats, Ints]:
    """A few times that stand for all, each in the middle of its own, and which is each row's."""
    distinct, which, counts = np.unique(times, return_inverse=True, return_counts=True)
    if len(distinct) <= MOST_EXITS:
        return distinct, which
    middle = (np.cumsum(counts) - counts / 2) / len(times)
    span = (distinct - distinct[0]) / np.ptp(distinct)  # so that no group is long, either
    group = pd.factorize(((middle + span) * MOST_EXITS / 2).astype(int))[0]
    return group_sums(group, counts * distinct) / group_sums(group, counts), group[which]
