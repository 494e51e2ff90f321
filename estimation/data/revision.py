"""Rate some levels' new records under the model of an earlier run.

The model is a function of that run's records, so it is made again from them. The new records join
them as further levels, with next to no weight: they are rated by everything that is learnt, and
have no say in it. They come last, so that the earlier rows keep their order and their folds.
"""

from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from manyarms.estimation.data.levels import Levels, compound_labels
from manyarms.estimation.numerics.arrays import Floats, Ints, Mask
from manyarms.estimation.options import Options

IS_REVISED = "\0revised"  # a column that marks the new records
SUPERSEDED = "\x7fsuperseded"  # ends the label of a level's earlier records
SAY = 1e-5  # the weight of a new record, beside an earlier one's


@dataclass(frozen=True)
class Revision:
    """The rows and levels that the model is learnt from. In an ordinary fit that is all of them."""

    model_rows: int
    model_levels: int
    earlier: Ints  # (k,) the level that holds each one's earlier records, or else itself
    is_current: Mask  # (k,) it is not superseded

    @classmethod
    def none(cls, rows: int, levels: int) -> "Revision":
        """Describe an ordinary fit of so many rows and levels."""
        return cls(rows, levels, np.arange(levels), np.ones(levels, bool))

    @classmethod
    def of(cls, levels: Levels, model_rows: int) -> "Revision":
        """Pair each revised level with its earlier self."""
        labels, k = pd.Index(levels.labels), len(levels.labels)
        if model_rows == len(levels.code):
            return replace(cls.none(model_rows, k), is_current=~is_superseded(labels))
        found = pd.Index(without_mark(labels)).factorize()[0]
        first = np.unique(found, return_index=True)[1]
        count = int(levels.code[:model_rows].max()) + 1
        return cls(model_rows, count, first[found], ~is_superseded(labels))

    @property
    def say(self) -> Floats:
        """What each level's weight was multiplied by: next to nothing, if the level is revised."""
        return np.where(np.arange(len(self.earlier)) < self.model_levels, 1.0, SAY)


def with_revised_levels(
    earlier: pd.DataFrame, current: pd.DataFrame, labels: Collection[str], options: Options
) -> pd.DataFrame:
    """Put the `current` rows of some levels after all the `earlier` rows."""

    def is_among(rows: pd.DataFrame) -> Mask:
        code, names = compound_labels(rows[options.treatment_columns])
        return pd.Index(names).isin(list(labels))[code]

    last = options.treatment_columns[-1]
    marked = earlier[last].mask(is_among(earlier), earlier[last] + SUPERSEDED)
    parts = [
        earlier.assign(**{last: marked, IS_REVISED: False}),
        current[is_among(current)].assign(**{IS_REVISED: True}),
    ]
    return pd.concat(parts, ignore_index=True)


def count_model_rows(frame: pd.DataFrame) -> int:
    """Count the rows that come before any revised ones."""
    return len(frame) - int(frame[IS_REVISED].sum()) if IS_REVISED in frame else len(frame)


def is_superseded(labels: pd.Index | pd.Series) -> Mask:
    """Say which labels are those of earlier records."""
    return np.asarray(labels.str.contains(SUPERSEDED, regex=False), bool)


def without_mark(labels: pd.Index | pd.Series) -> list[str]:
    """Give the labels as they were published."""
    return labels.str.replace(SUPERSEDED, "", regex=False).tolist()
