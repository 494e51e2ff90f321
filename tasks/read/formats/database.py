"""A query on a database. Its URL comes from the environment and appears in no message."""

import os
from pathlib import Path
from typing import Any

import pyarrow as pa

from manyarms.estimation.data.columns import as_text
from manyarms.estimation.errors import InputError, Message, public
from manyarms.sql import statement
from manyarms.sql.database import Database
from manyarms.tasks.read.names import Wanted
from manyarms.tasks.read.staged import (
    BATCH_CELLS,
    LINE,
    StagedFile,
    column_at,
    store_batches,
    typed_fields,
)
from manyarms.tasks.study.settings import Source
from manyarms.tasks.workspace.failures import PassingError

REFUSALS = ("authentication", "denied", "does not exist", "login failed", "no password")


def read(database: Database, name: str, source: Source, wanted: Wanted) -> StagedFile:
    """Stream the query's rows into DuckDB, a batch at a time."""
    from sqlalchemy.exc import DBAPIError, ResourceClosedError

    where = public(f"source {name}")
    with _connect(where, str(source.url_env)) as connection:  # never committed
        try:
            streaming = connection.execution_options(stream_results=True, no_parameters=True)
            result = streaming.exec_driver_sql(source.query)
            header = list(result.keys())
            places = {each: header.index(each) for each in wanted.to_read(header, where)}
            database.make_room(len(places))
            batches = (
                {column_at(j): _as_arrow([row[j] for row in batch]) for j in places.values()}
                for batch in result.partitions(BATCH_CELLS // len(header))
            )
            table, rows = store_batches(database, batches)
        except ResourceClosedError:
            raise InputError("The query of {} must be a SELECT.", where) from None
        except DBAPIError as error:
            if error.connection_invalidated or "is locked" in str(error.orig):
                raise PassingError(f"The database of {where} stopped answering.") from None
            reason = str(error.orig).splitlines()[0]
            raise InputError("The query of {} failed: {}", where, reason) from None
    if not rows:
        raise InputError("The query of {} returned no rows.", where)
    return StagedFile(where, table, LINE, rows, header, typed_fields(database, table, places))


def _connect(where: Message, variable: str) -> Any:
    """Connect to a database. Drivers' errors quote the URL, so none of their words is passed on."""
    from sqlalchemy import NullPool, create_engine, event, exc

    if not os.environ.get(variable):
        raise InputError("Set the environment variable {} to the URL of {}.", variable, where)
    try:
        engine = create_engine(os.environ[variable], poolclass=NullPool)
    except ImportError as error:
        raise InputError(
            "The URL in {} needs the driver {}.", variable, public(error.name)
        ) from None
    except (exc.ArgumentError, ValueError):
        raise InputError("{} does not hold a SQLAlchemy URL.", variable) from None
    if engine.dialect.is_async:
        raise InputError("The URL in {} names an async driver. Name an ordinary one.", variable)
    if engine.name == "sqlite":
        if "uri" not in engine.url.query and not Path(engine.url.database or "").is_file():
            raise InputError("The SQLite file in {} does not exist.", variable)
        event.listen(
            engine, "connect", lambda raw, _: raw.execute(statement("staging/sqlite_read_only"))
        )
    try:
        return engine.connect()
    except exc.DBAPIError as error:
        if any(words in str(error.orig).lower() for words in REFUSALS):
            raise InputError(
                "The database of {} refused the user, password or name in {}.", where, variable
            ) from None
        raise PassingError(f"The database of {where} cannot be reached.") from None


def _as_arrow(cells: list[object]) -> pa.Array:
    """Make an Arrow column of a database's cells.

    Mixed types become text. So do times with a zone, which keeps the offset of each.
    """
    try:
        column = pa.array(cells)
    except (pa.ArrowInvalid, pa.ArrowTypeError, OverflowError):  # SQLite mixes types in a column
        column = None
    if (
        column is None
        or isinstance(column.type, pa.BaseExtensionType)
        or getattr(column.type, "tz", None)
    ):
        return pa.array([None if cell is None else as_text(cell) for cell in cells])
    return column.cast(pa.string()) if pa.types.is_decimal256(column.type) else column
