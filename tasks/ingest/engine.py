"""DuckDB as the ingest uses it: offline, in memory, and fed by Arrow."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import duckdb
import pandas as pd
import pyarrow as pa

from manyarms.estimation.data.lists import is_list_type
from manyarms.sql import statement
from manyarms.tasks.ingest.shelf import is_shelving, shelved
from manyarms.tasks.workspace.memory import give_back_memory

# DuckDB would otherwise download extensions that a query asks for.
OFFLINE = {"autoinstall_known_extensions": False, "autoload_known_extensions": False}
BATCH_ROWS = 122_880  # DuckDB's threads each take a batch
LEAST_MEMORY = 96  # MB
Connection = duckdb.DuckDBPyConnection


def connect() -> Connection:
    connection = duckdb.connect(config=dict(OFFLINE))
    connection.execute(statement("session"))
    return connection


def fetch(
    connection: Connection, name: str, arguments: Mapping[str, Any] | None = None
) -> pa.Table:
    """The result of a named statement."""
    return connection.sql(statement(name), params=arguments or None).to_arrow_table()


def fetch_long(
    connection: Connection, name: str, arguments: Mapping[str, Any] | None = None
) -> pa.Table:
    """The same, where it may be as long as the records."""
    return as_table(connection.sql(statement(name), params=arguments or None))


def as_table(result: duckdb.DuckDBPyRelation) -> pa.Table:
    if not is_shelving():
        return result.to_arrow_table(BATCH_ROWS)
    batches: pa.RecordBatchReader = result.to_arrow_reader(BATCH_ROWS)
    try:
        return shelved(batches, batches.schema)
    except OSError as error:  # as Arrow passes on DuckDB's errors
        raise error if error.errno else duckdb.Error(str(error)) from None


def limit_memory(connection: Connection, columns: int, batches: int = 1) -> None:
    """Each thread may hold so many batches of every column."""
    threads = connection.sql(statement("count_threads")).fetchall()[0][0]
    limit = {"limit": f"{LEAST_MEMORY + 4 * batches * columns * threads}MB"}
    connection.execute(statement("limit_memory"), limit)


def ask_of(
    connection: Connection,
    name: str,
    columns: Mapping[str, pa.Array | pa.ChunkedArray] | pa.Table,
    arguments: Mapping[str, Any] | None = None,
) -> pa.Table:
    """The result of a named statement that reads these columns as the table `records`."""
    connection.register("records", pa.table(columns))
    try:
        return fetch(connection, name, arguments)
    finally:
        connection.unregister("records")


def as_frame(table: pa.Table) -> pd.DataFrame:
    """Uses up the table."""
    give_back_memory()
    frame = block_as_frame(table)
    give_back_memory()
    return frame


def block_as_frame(table: pa.Table) -> pd.DataFrame:
    """The same, but the memory is left for the next block."""
    return table.to_pandas(self_destruct=True, split_blocks=True, types_mapper=_narrow_type)


def _narrow_type(kind: pa.DataType) -> pd.ArrowDtype | None:
    """Lists stay in Arrow, where pandas would make an object of every item."""
    return pd.ArrowDtype(kind) if is_list_type(kind) else None


def literal_path(path: Path) -> str:
    """The path of this one file, where DuckDB would expand a pattern."""
    return re.sub(r"[*?\[]", r"[\g<0>]", str(path.absolute()))


def identifier(name: str) -> str:
    return '"' + name.replace('"', '""') + '"'
