"""Groups of rows that are fitted separately, such as each subject."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from manyarms.estimation.data.columns import encode_labels, is_missing, natural_order
from manyarms.estimation.data.levels import SEPARATOR, compound_labels
from manyarms.estimation.data.limits import check_limit
from manyarms.estimation.numerics.arrays import Ints, Mask, group_order


@dataclass(frozen=True)
class Group:
    """One group of `by`, named by its label in each of those columns."""

    labels: tuple[str, ...] = ()  # its value of each column in `by`

    def __str__(self) -> str:
        return SEPARATOR.join(self.labels)


def groups_of(frame: pd.DataFrame, by: Sequence[str]) -> dict[Group, Ints | slice]:
    """Give each group's rows, in the groups' natural order. Without `by` there is one group."""
    if not by:
        return {Group(): slice(None)}
    if not len(rows := np.flatnonzero(has_group(frame, by))):
        return {}
    keys = frame[list(by)].iloc[rows]
    code, names = compound_labels(keys)
    check_limit("groups", len(names), "by")
    members = np.split(group_order(code), np.cumsum(np.bincount(code))[:-1])
    firsts = keys.iloc[[own[0] for own in members]]
    encoded = [encode_labels(column) for _, column in firsts.items()]
    return {
        Group(tuple(labels[codes[j]] for codes, labels in encoded)): rows[members[j]]
        for j in natural_order(names)
    }


def has_group(frame: pd.DataFrame, by: Sequence[str]) -> Mask:
    """Mark the rows that have a value in every column of `by`."""
    present = np.ones(len(frame), bool)
    for name in by:
        present &= ~is_missing(frame[name])
    return present
