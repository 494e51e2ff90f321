"""Take a table a block of rows at a time, so that what spans a study need not hold its records."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Protocol, Self, TypeAlias, TypeVar

import numpy as np
import pandas as pd

from manyarms.estimation.data.columns import RefusedRows
from manyarms.estimation.numerics.arrays import Mask

Made = TypeVar("Made")
Figures = Mapping[str, np.ndarray]  # by name, a number for each row


class Stored(Protocol):
    @property
    def dtypes(self) -> pd.Series: ...

    def __len__(self) -> int: ...

    def __getitem__(self, rows: Mask) -> Self: ...

    def blocks(self, names: Sequence[str]) -> Iterator[pd.DataFrame]:
        """These columns, in at least one block. Labels may be categories."""


Table: TypeAlias = pd.DataFrame | Stored
SomeTable = TypeVar("SomeTable", bound=Table)


@dataclass(frozen=True)
class Tally:
    """A row for each combination of values, missing ones too, in order of first appearance."""

    cells: pd.DataFrame
    sums: pd.DataFrame

    def __len__(self) -> int:
        return len(self.cells)

    def __getitem__(self, rows: np.ndarray | slice) -> "Tally":
        return Tally(self.cells.iloc[rows], self.sums.iloc[rows])


def blocks(table: Table, names: Sequence[str]) -> Iterator[pd.DataFrame]:
    """A frame is its own one block, with all its columns."""
    return iter([table]) if isinstance(table, pd.DataFrame) else table.blocks(names)


def over_blocks(
    table: Table, names: Sequence[str], work: Callable[[pd.DataFrame], Made]
) -> Iterator[Made]:
    """What `work` makes of each. If it refuses rows, the error is the whole table's."""
    refused: Counter[str] = Counter()
    examples = {}
    for block in blocks(table, names):
        try:
            yield work(block)
        except RefusedRows as error:
            refused[error.problem] += error.rows
            examples[error.problem] = block
    if refused:
        try:  # only the problem that is looked for first was looked for in every block
            work(pd.concat(examples.values(), ignore_index=True))
        except RefusedRows as first:
            raise RefusedRows(first.problem, refused[first.problem]) from None
        raise RefusedRows(*refused.popitem())


def rows_with(table: Table, names: Sequence[str], test: Callable[[pd.DataFrame], Mask]) -> Mask:
    return np.concatenate(list(over_blocks(table, names, test)))


def counts(
    table: Table, names: Sequence[str], tests: Callable[[pd.DataFrame], Mapping[str, Mask]]
) -> dict[str, int]:
    """The rows that meet each test."""
    found: Counter[str] = Counter()
    for masks in over_blocks(table, names, tests):
        found.update({name: int(np.count_nonzero(rows)) for name, rows in masks.items()})
    return dict(found)


def has_more_values(table: Table, name: str, most: int) -> bool:
    seen: set[object] = set()
    for block in blocks(table, [name]):
        for column in (block[name].head(10 * most), block[name]):  # the first mostly settles it
            seen.update(column.dropna().unique()[: most + 1])
            if len(seen) > most:
                return True
    return False


def tally(
    table: Table,
    keys: Sequence[str],
    names: Sequence[str] = (),
    figures: Callable[[pd.DataFrame], Figures] = lambda block: {},
) -> Tally:
    """Sum the `rows`, and any `figures` of the columns in `names`, by the `keys`."""
    keys = list(dict.fromkeys(keys))

    def of_block(block: pd.DataFrame) -> Tally:
        return _summed(block[keys], {"rows": np.ones(len(block), int), **figures(block)})

    def merged(parts: list[Tally]) -> Tally:
        sums = pd.concat([part.sums for part in parts])
        cells = pd.concat([part.cells for part in parts], ignore_index=True)
        return _summed(cells, {name: sums[name].to_numpy() for name in sums})

    return gathered(over_blocks(table, [*keys, *names], of_block), merged, len)


def gathered(
    parts: Iterable[Made], merge: Callable[[list[Made]], Made], size: Callable[[Made], int]
) -> Made:
    """Merged whenever the new ones are as large as the rest, so that the cost stays linear."""
    held: list[Made] = []
    for part in parts:
        held.append(part)
        if len(held) > 1 and sum(map(size, held[1:])) >= size(held[0]):
            held = [merge(held)]
    return merge(held) if len(held) > 1 else held[0]


def _summed(keys: pd.DataFrame, figures: Figures) -> Tally:
    code = np.zeros(len(keys), int)
    for _, column in keys.items():
        inner, values = pd.factorize(column)
        code = pd.factorize(code * (len(values) + 1) + inner + 1)[0]
    first = np.flatnonzero(np.diff(np.maximum.accumulate(code), prepend=-1))
    sums = {}
    for name, values in figures.items():
        sums[name] = np.zeros(len(first), int if values.dtype == bool else values.dtype)
        np.add.at(sums[name], code, values.astype(sums[name].dtype, copy=False))
    return Tally(keys.iloc[first].reset_index(drop=True), pd.DataFrame(sums))
