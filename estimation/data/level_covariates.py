"""What is known about each level as a whole: its covariates, and its parent."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from manyarms.estimation.data.columns import (
    as_numbers,
    encode_labels,
    holds_numbers,
    is_missing,
    natural_order,
)
from manyarms.estimation.data.levels import Levels
from manyarms.estimation.errors import Caution, InputError, counted
from manyarms.estimation.numerics.arrays import Floats, Ints, divide, group_sums
from manyarms.estimation.options import Options

MOST_VALUES = 200  # each is a dense column; the parent has no such limit


@dataclass(frozen=True)
class LevelCovariates:
    """Each level's standardised covariates, and the code and label of its parent."""

    values: Floats  # (k, p) centred, and scaled so that each covariate's variances sum to 1
    source: Ints  # (p,) which covariate each column is of
    parent: Ints | None  # (k,) codes; a level without a parent has a code of its own
    parent_labels: pd.Series | None = None  # by level; missing where it has none

    def take(self, levels: Ints) -> "LevelCovariates":
        """Keep some of the levels."""
        parent = None if self.parent is None else pd.factorize(self.parent[levels])[0]
        return LevelCovariates(self.values[levels], self.source, parent)

    @property
    def only_children(self) -> Ints:
        """The levels whose parent has no other level."""
        assert self.parent is not None
        return np.flatnonzero(np.bincount(self.parent)[self.parent] == 1)


def encode_level_covariates(
    frame: pd.DataFrame, levels: Levels, weight: Floats, options: Options
) -> tuple[LevelCovariates, list[Caution]]:
    """Take each level's mean of the level covariates, standardise them, and find its parent."""
    blocks: list[Floats] = []
    notes: list[Caution] = []
    for name in sorted(options.level_covariates):
        means = _level_means(frame[name], levels, weight, notes)
        spread = np.sqrt(means.var(axis=0).sum())
        if spread > 1e-9 * np.abs(means).max(initial=0):
            blocks.append((means - means.mean(axis=0)) / spread)
        else:
            text = f'Level covariate "{name}" was set aside: it is the same for every level.'
            notes.append(Caution("level covariate set aside", text, name))
    source = np.repeat(np.arange(len(blocks)), [block.shape[1] for block in blocks])
    values = np.hstack([np.empty((len(levels.labels), 0)), *blocks])
    if options.parent is None:
        return LevelCovariates(values, source, None), notes
    return LevelCovariates(values, source, *_parents(frame[options.parent], levels, notes)), notes


def _level_means(column: pd.Series, levels: Levels, weight: Floats, notes: list[Caution]) -> Floats:
    """Give each level's mean of a number, or share of each value, over the rows that have one."""
    name, known, k = str(column.name), ~is_missing(column), len(levels.labels)
    level, weight, column = levels.code[known], weight[known], column[known]
    if column.dtype.kind in "mM" or pd.api.types.infer_dtype(column) in ("date", "datetime"):
        column = column if column.dtype.kind in "mM" else pd.to_datetime(column)
        column = (column - column.min()) / pd.Timedelta(days=1)
    if holds_numbers(column):
        values = as_numbers(column, "level covariate")
        sums = group_sums(level, weight * values, k)[:, None]
    else:
        code, labels = encode_labels(column)
        if (count := len(labels)) > MOST_VALUES:
            raise InputError(
                'Level covariate "{}" has {:,} values, and the limit is {}. If the levels belong '
                "to them, make it the parent.",
                name,
                count,
                MOST_VALUES,
            )
        sums = group_sums(level * count + code, weight, k * count).reshape(k, count)
    mass = group_sums(level, weight, k)
    means = divide(sums, mass[:, None])
    if mass.any() and not known.all():
        means[mass == 0] = means[mass > 0].mean(axis=0)
        text = (
            f'Level covariate "{name}" is missing in {counted(int(np.sum(~known)), "rows")}, which '
            "its averages leave out. "
            + counted(np.sum(mass == 0), "levels have no value, and are taken as average.")
        )
        notes.append(Caution("missing level covariate", text, name))
    return means


def _parents(column: pd.Series, levels: Levels, notes: list[Caution]) -> tuple[Ints, pd.Series]:
    """Give each level the parent that most of its rows have, or of equals the first in order."""
    name, known, k = str(column.name), ~is_missing(column), len(levels.labels)
    code, labels = encode_labels(column[known])
    if len(labels) < 2:
        found = "is missing in every row" if not labels else "has a single value"
        text = f'Parent "{name}" {found}, so levels have no siblings to borrow from.'
        notes.append(Caution("no siblings", text, name))
    pair, pairs = pd.factorize(levels.code[known] * len(labels) + code)
    level, value = np.divmod(pairs, max(len(labels), 1))
    parent = len(labels) + np.arange(k)
    commonest_last = np.lexsort((-np.argsort(natural_order(labels))[value], np.bincount(pair)))
    parent[level[commonest_last]] = value[commonest_last]
    if several := int((np.bincount(level) > 1).sum()):
        text = f'{counted(several, "levels have")} rows in more than one "{name}". '
        text += "Each is given the parent that most of its rows have."
        notes.append(Caution("several parents", text, name))
    if labels and (orphans := int((parent >= len(labels)).sum())):
        text = f'{counted(orphans, "levels have")} no "{name}", and so no siblings.'
        notes.append(Caution("no parent", text, name))
    named = pd.Series(labels, dtype="str").reindex(parent).set_axis(levels.labels)
    return pd.factorize(parent)[0], named
