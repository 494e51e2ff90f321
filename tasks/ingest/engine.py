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
from manyarms.tasks.workspace.memory import give_back_memory

# DuckDB would otherwise download extensions that a query asks for.
OFFLINE = {"autoinstall_known_extensions": False, "autoload_known_extensions": False}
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
    frame = table.to_pandas(self_destruct=True, split_blocks=True, types_mapper=_narrow_type)
    give_back_memory()
    return frame


def _narrow_type(kind: pa.DataType) -> pd.ArrowDtype | None:
    """Lists stay in Arrow, where pandas would make an object of every item."""
    return pd.ArrowDtype(kind) if is_list_type(kind) else None


def literal_path(path: Path) -> str:
    """The path of this one file, where DuckDB would expand a pattern."""
    return re.sub(r"[*?\[]", r"[\g<0>]", str(path.absolute()))


def identifier(name: str) -> str:
    return '"' + name.replace('"', '""') + '"'
