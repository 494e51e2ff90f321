"""Put the rows in an order that depends on their values alone.

Every random draw, and every sum's rounding, follows the rows' order. So the rows are sorted, and
then shuffled in a fixed way. Only ranks count in the sort, and labels come last, so that a change
of units or a level's new name leaves the order as it is.
"""

from collections.abc import Callable, Iterable, Iterator
from functools import partial
from itertools import chain
from zlib import crc32

import numpy as np
import pandas as pd

from manyarms.estimation.data.columns import encode_labels, holds_numbers
from manyarms.estimation.data.lists import fingerprints, holds_lists, rows_of_items
from manyarms.estimation.numerics.arrays import Floats, Ints, group_order, group_sums
from manyarms.estimation.numerics.threads import in_threads
from manyarms.estimation.options import Options

SortKey = Callable[[Ints, Ints], np.ndarray]  # of some rows, given every row's rank so far


def canonical_order(frame: pd.DataFrame, outcome: Floats, options: Options) -> Ints:
    """Give the positions that put the rows in their fixed order.

    Rows that no key tells apart are the same to the estimator, so their order does not matter.
    """
    n = len(frame)
    order, tied, rank = np.arange(n), np.arange(n), np.zeros(n, int)
    differs = np.append(True, np.zeros(n - 1, bool))  # from the row before it in `order`
    for key in chain([lambda rows, _: outcome[rows]], _keys(frame, options)):
        rows = order[tied]
        values, group = key(rows, rank), np.cumsum(differs[tied])
        by = np.argsort(values)
        if group[-1] > 1:
            by = by[group_order(group[by])]
        order[tied], values = rows[by], values[by]
        differs[tied[1:]] |= values[1:] != values[:-1]
        if not len(tied := np.flatnonzero(~(differs & np.append(differs[1:], True)))):
            break
        rank[order] = np.cumsum(differs)
    np.random.default_rng(0).shuffle(order)
    return order


def in_order(frame: pd.DataFrame, order: Ints) -> pd.DataFrame:
    """Reorder the rows as `frame.take` does, but with a thread for each column, which is faster."""

    def take(column: pd.Series) -> pd.Series:
        return pd.Series(column.array.take(order), dtype=column.dtype, copy=False)

    columns = in_threads(take, [column for _, column in frame.items()], frame.size)
    ordered = pd.DataFrame(dict(zip(frame.columns, columns, strict=True)), copy=False)
    return ordered.set_axis(frame.index.take(order))


def by_name(columns: Iterable[str]) -> list[str]:
    """Sort covariates into the order in which they are fitted, however they were given."""
    return sorted(columns)


def _keys(frame: pd.DataFrame, options: Options) -> Iterator[SortKey]:
    vector, levels = options.component_columns, options.level_columns
    named = {*levels, *options.all_cluster_columns, options.parent, options.period}
    others = by_name({*options.fitted_columns} - {options.outcome, *vector, *options.covariates})
    others = [*by_name(options.covariates), *others]
    numbers = [name for name in others if name not in named and _is_quantity(frame[name])]
    for name in numbers:
        yield partial(_by_value, frame[name])
    for name in others:
        if name not in numbers:
            yield partial(_by_label, frame[name])
    for name in by_name({*options.columns} - {*options.fitted_columns}):
        yield partial(_by_label, frame[name])
    if vector:
        yield lambda rows, _: sum((_mixed(frame[x], rows) for x in by_name(vector)), np.zeros(1))


def _is_quantity(column: pd.Series) -> bool:
    return column.dtype.kind in "mM" or holds_lists(column) or holds_numbers(column)


def _by_value(column: pd.Series, rows: Ints, rank: Ints) -> Floats:
    if holds_lists(column):
        return fingerprints(column)[rows]
    if column.dtype.kind in "mM":
        column = (column - column.min()) / pd.Timedelta(days=1)
    values = column.to_numpy(dtype=float, na_value=np.nan)[rows]
    return np.where(np.isnan(values), np.inf, values)


def _by_label(column: pd.Series, rows: Ints, rank: Ints) -> Ints:
    """Make a sort key in which labels go by their rows' ranks, and by their text only in a tie."""
    code, labels = encode_labels(column)
    totals = group_sums(code + 1, rank, len(labels) + 1)
    return np.argsort(np.lexsort((np.array(["", *labels]), totals)))[code[rows] + 1]


def _mixed(column: pd.Series, rows: Ints) -> Floats:
    """Give a column's part in one number that stands for each row's whole vector.

    Each component is weighted by an arbitrary size that follows from its label.
    """
    if holds_lists(column):
        total = np.zeros(len(column))
        for label, item in sorted(rows_of_items(column)[0].items()):
            total[item.rows] += _size(label) * (1 if item.doses is None else item.doses)
        return total[rows]
    if holds_numbers(column):
        return _size(str(column.name)) * column.array.take(rows).to_numpy(float)
    code, labels = encode_labels(column)
    return np.array([_size(f"{column.name}={label}") for label in labels])[code[rows]]


def _size(label: str) -> float:
    return float(np.sqrt(2**32 + crc32(label.encode(errors="replace"))))
