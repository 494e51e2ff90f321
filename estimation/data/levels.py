"""Encode a treatment with many levels."""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from manyarms.estimation.data.columns import encode_labels
from manyarms.estimation.data.limits import check_limit
from manyarms.estimation.errors import Caution, InputError, public
from manyarms.estimation.numerics.arrays import Floats, Ints, group_sums

SEPARATOR = " / "
MOST_LEVELS = 0.95  # for each row; more are record ids, unless a row may be a whole level
MANY_VALUES = 20  # a column with more decimal numbers than this is probably a dose


@dataclass(frozen=True)
class Levels:
    """A treatment with levels: their labels, each row's code, and each level's count of rows."""

    labels: list[str]  # (k,) in order of first appearance, so renaming changes no estimate
    code: Ints  # (n,)
    size: Ints  # (k,) rows

    def sums(self, values: Floats) -> Floats:
        """Add up the rows' values within each level."""
        return group_sums(self.code, values, len(self.labels))

    def means(self, values: Floats, weight: Floats) -> Floats:
        """Give each level's weighted mean of the rows' values."""
        return self.sums(self.shares_within(weight) * values)

    def shares_within(self, weight: Floats) -> Floats:
        """Rescale the weights so that they sum to 1 in each level."""
        return weight / self.sums(weight)[self.code]


def encode_levels(frame: pd.DataFrame, may_be_totals: bool) -> tuple[Levels, list[Caution]]:
    """Encode the levels, which the columns of `frame` together name."""
    name = SEPARATOR.join(frame.columns)
    code, labels = compound_labels(frame)
    check_limit("levels", len(labels), f'Treatment "{name}"')
    if len(labels) < 2:
        raise InputError(
            'Treatment "{}" has a single level, so there is nothing to compare.', public(name)
        )
    if len(labels) > MOST_LEVELS * len(code) and not may_be_totals:
        raise InputError(
            'Treatment "{}" has {:,} levels in {:,} rows, like a record id. Name the column that '
            'groups the rows, or set kind to "vector" if it is a dose.',
            public(name),
            len(labels),
            len(code),
        )
    notes = []
    if len(labels) > MANY_VALUES and all(re.fullmatch(r"-?\d+\.\d+", x) for x in labels[:5]):
        text = f'Each value of "{name}" is a level. If it is a dose, set kind to "vector".'
        notes.append(Caution("dose as levels", text, name))
    return Levels(labels, code, np.bincount(code)), notes


def compound_labels(frame: pd.DataFrame) -> tuple[Ints, list[str]]:
    """Give one code and one label to each combination of the columns' values."""
    code, labels = encode_labels(frame.iloc[:, 0])
    if frame.shape[1] > 1:
        labels = [_unambiguous(label) for label in labels]
    for _, column in frame.iloc[:, 1:].items():
        inner, parts = encode_labels(column)
        code, pairs = pd.factorize(code * len(parts) + inner)
        labels = [
            labels[pair // len(parts)] + SEPARATOR + _unambiguous(parts[pair % len(parts)])
            for pair in pairs
        ]
    return code, labels


def _unambiguous(part: str) -> str:
    if SEPARATOR in f" {part} " or part.startswith('"'):
        return '"' + part.replace('"', '""') + '"'
    return part
