"""Find the levels that cannot be compared with the rest, given what is adjusted for.

Two levels can be compared if a chain of shared values links them: teachers who moved link their
schools. Where no chain exists, a level's effect cannot be told from that of its values (Abowd,
Creecy and Kramarz 2002). Several categories can also absorb together what none does alone, as age
and year do the year of birth.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from manyarms.estimation.data.covariates import Grouping
from manyarms.estimation.data.levels import Levels
from manyarms.estimation.numerics.absorb import Absorber
from manyarms.estimation.numerics.arrays import Floats, Ints, group_sums
from manyarms.estimation.options import Options

FEW_ROWS = 100  # of each level, which are mostly enough to show that all are linked
ROUNDING = 1e-7  # of effects whose size is 1


@dataclass(frozen=True)
class Uncompared:
    """A level that takes no part in the fit."""

    label: str
    rows: int
    observed: float
    cause: str
    where: Ints  # its rows' positions in the study's frame


def find_uncompared(
    levels: Levels, groupings: Sequence[Grouping], options: Options
) -> tuple[Ints, str]:
    """Find the first levels that are cut off from the rest, and say what cuts them off."""
    for linked, cause, among_siblings in _divisions(levels, groupings, options):
        alone = np.bincount(linked)[linked] == 1
        # The indirect estimand compares a level only with those that serve its kind of people.
        lost = alone
        if options.estimand == "direct" and not among_siblings:
            lost = alone | (linked != _main_set(levels, linked, ~alone, options))
        if lost.any():
            return np.flatnonzero(lost), cause
    return np.empty(0, int), ""


def _divisions(
    levels: Levels, groupings: Sequence[Grouping], options: Options
) -> Iterator[tuple[Ints, str, bool]]:
    """Yield each way in which levels fall into sets, its cause, and whether that is the parent."""
    others = []
    for grouping in groupings:
        is_parent = options.from_parent and grouping.name == options.parent
        others += [] if is_parent else [grouping]
        if (linked := _linked_sets(levels, grouping.code)).any():
            yield linked, grouping.cause, is_parent
    if (linked := _jointly_linked(levels, others)).any():
        for grouping in list(others):
            rest = [each for each in others if each is not grouping]
            if _jointly_linked(levels, rest).max() == linked.max():
                others = rest
        names = " and ".join(f'"{each.name}"' for each in others)
        yield linked, f"absorbed by {names} together: they could account for any effect", False


def _linked_sets(levels: Levels, code: Ints) -> Ints:
    k, values = len(levels.labels), int(code.max()) + 1
    for rows in (slice(FEW_ROWS * k), slice(None)):  # the rows are shuffled
        level, value = np.divmod(pd.unique(levels.code[rows] * values + code[rows]), values)
        links = coo_array((np.ones(len(level)), (level, k + value)), shape=(k + values,) * 2)
        linked = connected_components(links, directed=False)[1][:k]
        if not linked.any() or len(code) <= FEW_ROWS * k:
            break
    return linked


def _jointly_linked(levels: Levels, groupings: Sequence[Grouping]) -> Ints:
    """Find the sets of levels whose differences no mixture of the groupings' effects can mimic."""
    if len(groupings) < 2:
        return np.zeros(len(levels.labels), int)
    rng = np.random.default_rng(0)
    few = rng.random(len(levels.code)) * levels.size[levels.code] < FEW_ROWS
    for rows in (few, slice(None)):
        unseen = _unseen_effects(levels.code[rows], [each.code[rows] for each in groupings], rng)
        order = np.argsort(unseen, axis=0)
        steps = np.diff(np.take_along_axis(unseen, order, axis=0), axis=0) > ROUNDING
        if not steps.any():
            break
    ranks = np.take_along_axis(np.pad(steps, [(1, 0), (0, 0)]).cumsum(axis=0), order.argsort(0), 0)
    return np.unique(ranks, axis=0, return_inverse=True)[1]


def _unseen_effects(level: Ints, codes: Sequence[Ints], rng: np.random.Generator) -> Floats:
    """Draw two sets of effects for the levels, which the categories' can cancel in every row.

    They are what least squares fails to recover of effects that were drawn at random.
    """
    absorber = Absorber(level, codes, np.ones(len(level)))
    effects = rng.normal(size=(absorber.width, 2))
    for _ in range(2):  # the second takes off the first's rounding
        fitted = absorber.indicators @ effects
        effects -= absorber.solve(absorber.sums(fitted), (fitted**2).sum(axis=0))
    return absorber.parts(effects)[0]


def _main_set(levels: Levels, linked: Ints, eligible: np.ndarray, options: Options) -> int:
    """Choose the set that has the baseline level, if there is one, or else that with most rows."""
    named = options.baseline_level(levels.labels)
    if named is not None and eligible[named]:
        return int(linked[named])
    return int(group_sums(linked, levels.size * eligible).argmax())
