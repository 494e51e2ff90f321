"""A DuckDB database in memory, which is offline and runs the statements of this package."""

from collections.abc import Iterable
from itertools import count
from pathlib import Path
from types import SimpleNamespace
from typing import Any, Self

import duckdb
import pandas as pd
import pyarrow as pa

from manyarms.sql import Sql, identifier, statement

# DuckDB would otherwise download extensions that a query asks for.
OFFLINE = {"autoinstall_known_extensions": False, "autoload_known_extensions": False}
BATCH_ROWS = 122_880  # DuckDB's threads each take a batch of this size
MEGABYTES = 1_000  # that DuckDB may hold before it spills
MEGABYTES_OF_A_COLUMN = 2  # more, for each column of a wide table and each thread


class Database:
    """What does not fit in its memory spills to `scratch`. Without one, nothing touches a disk."""

    def __init__(self, scratch: Path | None = None) -> None:
        self.scratch = scratch
        self.connection = duckdb.connect(config=dict(OFFLINE))
        self._numbers = count()
        self._widest = -1
        self.run("session/start", spill=str(scratch / f"spill-{id(self)}") if scratch else "")
        self.make_room(columns=0)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *details: object) -> None:
        self.connection.close()

    def make_room(self, columns: int) -> None:
        """Allow the memory that a table of so many columns needs, if the rest can spill."""
        if self.scratch is not None and columns > self._widest:
            self._widest = columns
            threads = self.one("session/count_threads").threads
            allowed = MEGABYTES + MEGABYTES_OF_A_COLUMN * columns * threads
            self.run("session/limit_memory", limit=f"{allowed}MB")

    def run(self, path: str, /, **blanks: Any) -> None:
        """Run a statement that has no result."""
        self.connection.execute(statement(path, **blanks))

    def rows(self, path: str, /, **blanks: Any) -> list[SimpleNamespace]:
        """Run a statement, and give each row with its columns as attributes."""
        result = self.connection.execute(statement(path, **blanks))
        names = [column[0] for column in result.description]
        return [SimpleNamespace(**dict(zip(names, x, strict=True))) for x in result.fetchall()]

    def one(self, path: str, /, **blanks: Any) -> SimpleNamespace:
        """Run a statement that always has one row."""
        (row,) = self.rows(path, **blanks)
        return row

    def frame(self, path: str, /, **blanks: Any) -> pd.DataFrame:
        """Run a statement, and give its result as a frame in which lists stay in Arrow."""
        result = self.connection.sql(statement(path, **blanks))
        table: pa.Table = result.to_arrow_table(BATCH_ROWS)
        # Numbers are copied into the frame. Text that was not would keep all of DuckDB's buffers.
        for place, field in enumerate(table.schema):
            if not pa.types.is_primitive(field.type):
                table = table.set_column(place, field, table[place].combine_chunks())
        return table.to_pandas(
            self_destruct=True,
            split_blocks=True,
            types_mapper=lambda kind: pd.ArrowDtype(kind) if pa.types.is_nested(kind) else None,
        )

    def counts(self, selects: Iterable[Sql]) -> list[int]:
        """Count the rows that each statement selects."""
        return self.one("session/count", selects=list(selects)).counts

    def types(self, table: Sql) -> dict[str, str]:
        """Give the type of each column of a table or a view."""
        found = self.connection.sql(statement("session/select", table=table))
        return dict(zip(found.columns, map(str, found.types), strict=True))

    def new_name(self) -> Sql:
        """Make up a name for a table, which no source of a study can have."""
        return identifier(f" table {next(self._numbers)}")

    def table(self, path: str, /, **blanks: Any) -> Sql:
        """Store what a statement selects, and give the table's name."""
        return self.create("TABLE", statement(path, **blanks))

    def view(self, path: str, /, **blanks: Any) -> Sql:
        """Name what a statement selects, without storing it."""
        return self.create("VIEW", statement(path, **blanks))

    def create(self, kind: str, select: Sql) -> Sql:
        """Make a "TABLE" or a "VIEW" under a new name."""
        name = self.new_name()
        self.run("session/create", kind=Sql(kind), name=name, select=select)
        return name

    def lend(self, rows: pa.Table) -> Sql:
        """Show an Arrow table to DuckDB without copying it, and give its name there."""
        name = self.new_name()
        batches = pa.Table.from_batches(rows.to_batches(BATCH_ROWS), rows.schema)
        self.connection.register(name.strip('"'), batches)
        return name

    def store(self, rows: pa.Table) -> Sql:
        """Copy an Arrow table into DuckDB, and give its name there."""
        lent = self.lend(rows)
        stored = self.table("session/select", table=lent)
        self.connection.unregister(lent.strip('"'))
        return stored
