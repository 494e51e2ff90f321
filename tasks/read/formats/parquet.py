"""Parquet files, whose types are taken as they are. DuckDB reads them where they lie."""

import json
from dataclasses import replace
from pathlib import Path

import duckdb
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from manyarms.estimation.errors import InputError, public
from manyarms.sql import Sql, statement
from manyarms.sql.database import Database
from manyarms.tasks.read.formats.value_labels import with_labels
from manyarms.tasks.read.names import Wanted
from manyarms.tasks.read.staged import LINE, Field, StagedFile, literal_path, typed_fields
from manyarms.tasks.study.settings import Source

SECONDS = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9}


def read(database: Database, path: Path, source: Source, wanted: Wanted) -> StagedFile:
    """Stage a view of the file."""
    where = public(path.name)
    try:
        with path.open("rb") as handle:
            file = pq.ParquetFile(handle)
            schema, rows = file.schema_arrow, file.metadata.num_rows
        places = {
            name: schema.get_field_index(name) for name in wanted.to_read(schema.names, where)
        }
        database.make_room(len(places))
        table = database.view(
            "staging/read_parquet", path=literal_path(path), places=places.values()
        )
    except (pa.ArrowInvalid, duckdb.Error, OSError) as error:
        if getattr(error, "errno", None):  # the disk's fault, and not the file's
            raise
        raise InputError(
            "{} is not a Parquet file, or was cut short. Export it again.", where
        ) from None
    fields = {
        name: _as_declared(database, table, field, schema.field(name))
        for name, field in typed_fields(database, table, places).items()
    }
    return StagedFile(where, table, LINE, rows, schema.names, fields)


def _as_declared(database: Database, table: Sql, field: Field, declared: pa.Field) -> Field:
    """Restore what Arrow and pandas write beside the file's own types."""
    kind, notes = declared.type, declared.metadata or {}
    if pa.types.is_null(kind):
        return Field(Sql("NULL"))
    if pa.types.is_duration(kind):
        length = statement(
            "staging/time_since", count=field.value, seconds=SECONDS[kind.unit], epoch=None
        )
        return Field(length, "INTERVAL")
    if b"pandas.period" in notes.values() or getattr(kind, "extension_name", "") == "pandas.period":
        step = getattr(kind, "freq", None) or json.loads(notes[b"ARROW:extension:metadata"])["freq"]
        return with_labels(
            database, table, field, lambda code: str(pd.Period(ordinal=code, freq=step))
        )
    return replace(field, is_category=pa.types.is_dictionary(kind), zone=getattr(kind, "tz", None))
