"""Find the levels that cannot be compared with the rest, given what is adjusted for.

Two levels can be compared if a chain of shared values links them: teachers who moved link their
schools. Where no chain exists, a level's effect cannot be told from that of its values.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from manyarms.estimation.arrays import Ints, group_sums
from manyarms.estimation.data.covariates import Grouping
from manyarms.estimation.data.levels import Levels
from manyarms.estimation.options import Options


@dataclass(frozen=True)
class Uncompared:
    """A level that takes no part in the fit."""

    label: str
    rows: int
    observed: float
    cause: str


def find_uncompared(
    levels: Levels, groupings: Sequence[Grouping], options: Options
) -> tuple[Ints, str]:
    """The levels that the first covariate to cut any off does, and its part in that."""
    for grouping in groupings:
        linked = _linked_sets(levels, grouping.code)
        if not linked.any():
            continue
        alone = np.bincount(linked)[linked] == 1
        # The indirect estimand compares a level only with those that serve its kind of people.
        lost = alone
        among_siblings = options.from_parent and grouping.name == options.parent
        if options.estimand == "direct" and not among_siblings:
            lost = alone | (linked != _main_set(levels, linked, ~alone, options))
        if lost.any():
            return np.flatnonzero(lost), grouping.cause
    return np.empty(0, int), ""


def _linked_sets(levels: Levels, code: Ints) -> Ints:
    k, values = len(levels.labels), int(code.max()) + 1
    level, value = np.divmod(pd.unique(levels.code * values + code), values)
    links = coo_array((np.ones(len(level)), (level, k + value)), shape=(k + values, k + values))
    return connected_components(links, directed=False)[1][:k]


def _main_set(levels: Levels, linked: Ints, eligible: np.ndarray, options: Options) -> int:
    """The set of the level that is the baseline, if one is, or else the one with the most rows."""
    named = options.baseline_level(levels.labels)
    if named is not None and eligible[named]:
        return int(linked[named])
    return int(group_sums(linked, levels.size * eligible).argmax())
