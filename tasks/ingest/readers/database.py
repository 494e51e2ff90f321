"""A query on a database. Its URL comes from the environment and appears in no message."""

import os
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from manyarms.estimation.data.columns import as_text
from manyarms.estimation.data.limits import check_memory
from manyarms.estimation.errors import InputError
from manyarms.sql import statement
from manyarms.tasks.ingest.readers.part import Part, Wanted
from manyarms.tasks.study.settings import Source

BATCH_ROWS = 50_000
REFUSALS = ("authentication", "denied", "does not exist", "login failed", "no password")


def read(name: str, source: Source, wanted: Wanted) -> Part:
    from sqlalchemy.exc import DBAPIError, ResourceClosedError

    where = f"source {name}"
    with _connect(where, str(source.url_env)) as connection:  # never committed
        try:
            streaming = connection.execution_options(stream_results=True, no_parameters=True)
            result = streaming.exec_driver_sql(source.query)
            header = list(result.keys())
            values: dict[str, list[object]] = {each: [] for each in wanted.to_read(header, where)}
            rows = 0
            for batch in result.partitions(BATCH_ROWS):
                rows += len(batch)
                check_memory(30.0 * rows * len(values), f"Reading {where}")
                for column, cells in zip(header, zip(*batch, strict=True), strict=True):
                    if column in values:
                        values[column] += cells
        except ResourceClosedError:
            raise InputError(f"The query of {where} must be a SELECT.") from None
        except DBAPIError as error:
            if error.connection_invalidated or "is locked" in str(error.orig):
                raise ConnectionError(f"The database of {where} stopped answering.") from None
            reason = str(error.orig).splitlines()[0]  # may quote a record
            raise InputError(f"The query of {where} failed: {reason}", [reason]) from None
    if not rows:
        raise InputError(f"The query of {where} returned no rows.")
    columns = {column: _as_arrow(cells) for column, cells in values.items()}
    return Part(where, header, columns, np.arange(1, rows + 1))


def _connect(where: str, variable: str) -> Any:
    """Drivers quote parts of the URL in their errors, so none of their words is passed on."""
    from sqlalchemy import NullPool, create_engine, event, exc

    if not os.environ.get(variable):
        raise InputError(f"Set the environment variable {variable} to the URL of {where}.")
    try:
        engine = create_engine(os.environ[variable], poolclass=NullPool)
    except ImportError as error:
        raise InputError(f"The URL in {variable} needs the driver {error.name}.") from None
    except (exc.ArgumentError, ValueError):
        raise InputError(f"{variable} does not hold a SQLAlchemy URL.") from None
    if engine.dialect.is_async:
        raise InputError(f"The URL in {variable} names an async driver. Name an ordinary one.")
    if engine.name == "sqlite":
        if "uri" not in engine.url.query and not Path(engine.url.database or "").is_file():
            raise InputError(f"The SQLite file in {variable} does not exist.")
        event.listen(engine, "connect", lambda raw, _: raw.execute(statement("sqlite_read_only")))
    try:
        return engine.connect()
    except exc.DBAPIError as error:
        if any(words in str(error.orig).lower() for words in REFUSALS):
            raise InputError(
                f"The database of {where} refused the user, password or name in {variable}."
            ) from None
        raise ConnectionError(f"The database of {where} cannot be reached.") from None


def _as_arrow(cells: list[object]) -> pa.ChunkedArray:
    try:
        column = pa.array(cells)
    except (pa.ArrowInvalid, pa.ArrowTypeError, OverflowError):  # SQLite mixes types in a column
        column = None
    if column is None or isinstance(column.type, pa.BaseExtensionType):
        column = pa.array([None if cell is None else as_text(cell) for cell in cells])
    return pa.chunked_array([column])
