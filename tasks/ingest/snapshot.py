"""A snapshot of an analysis table in DuckDB, which is read by parts or by blocks of rows."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import duckdb
import pandas as pd
import pyarrow as pa
from duckdb import (
    ColumnExpression,
    ConstantExpression,
    Expression,
    FunctionExpression,
    SQLExpression,
)

from manyarms.estimation.numerics.arrays import Ints
from manyarms.sql import statement
from manyarms.tasks.ingest.engine import (
    BATCH_ROWS,
    OFFLINE,
    Connection,
    as_frame,
    identifier,
    limit_memory,
)
from manyarms.tasks.ingest.ledger import Ledger

DIGEST = "_row_digest"


@dataclass(frozen=True)
class Snapshot:
    path: Path
    digests: dict[str, str]  # file -> SHA-256
    reused: bool
    reading: Path | None = None  # this reading's ledger; else the snapshot's own serves

    @property
    def data_digest(self) -> str:
        return self.path.stem

    def ledger(self) -> Ledger:
        return (
            Ledger.model_validate_json(self.reading.read_bytes()) if self.reading else self._own()
        )

    def records(self, only: Mapping[str, Sequence[str]] | None = None) -> pd.DataFrame:
        """The analysis table, or its rows that have the labels in `only`."""
        return self.digested(only)[0]

    def digested(
        self, only: Mapping[str, Sequence[str]] | None = None
    ) -> tuple[pd.DataFrame, Ints]:
        """The same, with each row's digest. In an earlier version's snapshot that is its place."""
        with self._rows() as (rows, columns):
            for name, labels in (only or {}).items():
                rows = rows.filter(columns[name].isin(*map(ConstantExpression, labels)))
            table = rows.to_arrow_reader(BATCH_ROWS).read_all()
        digests = table[DIGEST].to_numpy()
        table = table.select(range(len(columns))).rename_columns(list(columns))
        # Numbers are copied into the frame. Text that was not would keep all of DuckDB's buffers.
        for j, field in enumerate(table.schema):
            if not pa.types.is_primitive(field.type):
                table = table.set_column(j, field, table[j].combine_chunks())
        return as_frame(table), digests

    def batches(self, names: Sequence[str], size: int) -> Iterator[pa.Table]:
        """These columns, so many rows at a time. One of them may be the rows' `DIGEST`."""
        with self._rows() as (rows, columns):
            columns[DIGEST] = ColumnExpression(DIGEST)
            for batch in rows.select(*(columns[name] for name in names)).to_arrow_reader(size):
                yield pa.table(batch.columns, names)

    def dtypes(self) -> pd.Series:
        with self._rows() as (rows, columns):
            empty = rows.select(*columns.values()).limit(0).to_arrow_table()
        return as_frame(empty.rename_columns(list(columns))).dtypes

    def digests_of(self, names: Sequence[str], size: int) -> Iterator[Ints]:
        """Of each row's values in these columns, likewise."""
        with self._rows() as (rows, columns):
            digest = FunctionExpression("hash", *(columns[name] for name in names))
            for batch in rows.select(digest).to_arrow_reader(size):
                yield batch[0].to_numpy()

    @contextmanager
    def _rows(self) -> Iterator[tuple[duckdb.DuckDBPyRelation, dict[str, Expression]]]:
        """With the columns by their own names: DuckDB renames those that differ only in case."""
        with self._connect() as connection:
            names = _ledger(connection).columns
            connection.execute(statement("session"))
            limit_memory(connection, len(names))
            if connection.get_table_names("FROM records") - {"records"}:
                rows = connection.table("digested_records")
            else:
                rows = connection.sql(statement("place_rows"))
            stored = (SQLExpression(identifier(name)) for name in rows.columns)
            yield rows, dict(zip(names, stored, strict=False))

    def _own(self) -> Ledger:
        with self._connect() as connection:
            return _ledger(connection)

    def _connect(self) -> duckdb.DuckDBPyConnection:
        return duckdb.connect(self.path, read_only=True, config=dict(OFFLINE))


def _ledger(connection: Connection) -> Ledger:
    return Ledger.model_validate_json(connection.execute(statement("read_ledger")).fetchall()[0][0])
