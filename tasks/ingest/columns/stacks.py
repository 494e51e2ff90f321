"""Run the statements of `sql/` on cells. Columns are stacked, so a thousand cost one statement."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import pyarrow as pa

from manyarms.estimation.data.limits import check_limit
from manyarms.estimation.numerics.arrays import Ints
from manyarms.sql import statement
from manyarms.tasks.ingest.columns.cells import Cells, Tally, stacked
from manyarms.tasks.ingest.engine import BATCH_ROWS, Connection, fetch_long
from manyarms.tasks.ingest.readers.grid import TOTAL
from manyarms.tasks.ingest.shelf import constant

CELLS_AT_ONCE = 5_000_000


@dataclass(frozen=True)
class Piece:
    """What a statement is given: cells, and its arguments for them."""

    text: pa.ChunkedArray | None
    behind: pa.ChunkedArray | pa.Array | None = None
    arguments: Mapping[str, Any] | None = None

    def __len__(self) -> int:
        return len(self.behind if self.text is None else self.text)  # type: ignore[arg-type]


class Stacks:
    def __init__(self, connection: Connection) -> None:
        self.connection = connection
        connection.execute(statement("set_total"), {"pattern": TOTAL})
        connection.execute(statement("cell_macros"))

    def profile(self, everything: Iterable[Cells]) -> None:
        """Fill in the kinds of those cells that have none yet."""
        fresh = [cells for cells in everything if not cells.kinds]
        pieces = [
            Piece(
                x.text, x.behind, common_arguments(x) | {"spared": x.spared, "varied": x.is_varied}
            )
            for x in fresh
        ]
        for batch in _batches(pieces):
            for row in self._run("profile", [pieces[j] for j in batch], numbered=True).to_pylist():
                cells, kind = fresh[batch[row.pop("piece")]], row.pop("kind")
                cells.kinds[kind] = Tally(**row)
                check_limit("characters in a field", row["longest"] // 4, f'Column "{cells.name}"')

    def load(self, name: str, pieces: Sequence[Piece]) -> list[pa.Table]:
        """For a statement that gives a row for each cell: each piece's rows."""
        loaded = {}
        for batch in _batches(pieces):
            table, start = self._run(name, [pieces[j] for j in batch]), 0
            for j in batch:
                loaded[j] = table.slice(start, len(pieces[j]))
                start += len(pieces[j])
        return [loaded[j] for j in range(len(pieces))]

    def ask(self, name: str, piece: Piece) -> pa.Table:
        return self._run(name, [piece])

    def find(self, cells: Cells, kinds: set[str], unit: str = "") -> Ints:
        """The rows that hold cells of these kinds."""
        arguments = common_arguments(cells) | {"kinds": tuple(kinds), "unit": unit}
        del arguments["numbers"]
        return self.ask("find_cells", Piece(cells.text, cells.behind, arguments))["row"].to_numpy()

    def _run(self, name: str, pieces: Sequence[Piece], numbered: bool = False) -> pa.Table:
        rows = sum(map(len, pieces))
        columns = {
            "text": _stack([piece.text for piece in pieces], rows),
            "behind": _stack([piece.behind for piece in pieces], rows),
        }
        if numbered:
            numbers = [constant(pa.scalar(j, pa.int32()), len(x)) for j, x in enumerate(pieces)]
            columns["piece"] = stacked(numbers)
        table = pa.table(columns)
        self.connection.register(
            "cells", pa.Table.from_batches(table.to_batches(BATCH_ROWS), table.schema)
        )
        arguments = {
            key: list(value) if isinstance(value, tuple) else value
            for key, value in (pieces[0].arguments or {}).items()
        }
        try:
            return fetch_long(self.connection, name, arguments)
        finally:
            self.connection.unregister("cells")


def common_arguments(cells: Cells) -> dict[str, Any]:
    return {"codes": cells.codes, "numbers": cells.numeric_codes, "tidy": cells.part.typed_by_hand}


def _batches(pieces: Sequence[Piece]) -> Iterator[list[int]]:
    """The positions of pieces that can share a statement."""
    alike = defaultdict(list)
    for j, piece in enumerate(pieces):
        alike[piece.text is None, piece.behind is None, *(piece.arguments or {}).items()].append(j)
    for positions in alike.values():
        batch: list[int] = []
        size = 0
        for j in positions:
            if batch and size + len(pieces[j]) > CELLS_AT_ONCE:
                yield batch
                batch, size = [], 0
            batch.append(j)
            size += len(pieces[j])
        yield batch


def _stack(parts: list[Any], rows: int) -> pa.ChunkedArray:
    if parts[0] is None:
        return constant(pa.scalar(None), rows)
    return stacked([pa.chunked_array([p]) if isinstance(p, pa.Array) else p for p in parts])
