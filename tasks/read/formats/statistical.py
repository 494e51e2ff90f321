"""Stata, SPSS and SAS files, with their value labels, declared missing values and dates."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyreadstat

from manyarms.estimation.errors import InputError, public
from manyarms.sql import Sql
from manyarms.sql.database import Database
from manyarms.tasks.read.formats.time_formats import as_declared
from manyarms.tasks.read.formats.value_labels import with_labels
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

FUNCTIONS = {
    ".dta": "read_dta",
    ".sav": "read_sav",
    ".zsav": "read_sav",
    ".sas7bdat": "read_sas7bdat",
    ".xpt": "read_xport",
}
BATCHES_AT_ONCE = 20  # each reading starts from the top of the file, so there should be few


def read(database: Database, path: Path, source: Source, wanted: Wanted) -> StagedFile:
    """Stage a file. Declared missing values arrive as missing, which is pyreadstat's default."""
    where, reader = public(path.name), FUNCTIONS[path.suffix.lower()]
    function = getattr(pyreadstat, reader)

    def batches(places: dict[str, int]) -> Iterator[dict[Sql, pa.Array]]:
        size, start = BATCHES_AT_ONCE * BATCH_CELLS // len(places), 0
        options = {
            "usecols": list(places),
            "encoding": source.encoding,
            "disable_datetime_conversion": True,
        }
        while start % size == 0 and len(
            frame := function(path, row_offset=start, row_limit=size, **options)[0]
        ):
            yield {column_at(j): pa.array(frame[x], from_pandas=True) for x, j in places.items()}
            start += len(frame)

    try:
        about = function(path, metadataonly=True, encoding=source.encoding)[1]
        header = about.column_names
        places = {name: header.index(name) for name in wanted.to_read(header, where)}
        database.make_room(len(places))
        table, rows = store_batches(database, batches(places))
        labels = _value_labels(path, source, about)
    except (pyreadstat.ReadstatError, pyreadstat.PyreadstatError, UnicodeError) as error:
        raise InputError(
            "{} cannot be read ({}). Check that it is whole and that its suffix is right, or set "
            "encoding.",
            where,
            public(type(error).__name__),
        ) from None
    fields = typed_fields(database, table, places) if rows else {}
    for name, field in fields.items():
        if labels.get(name):
            fields[name] = with_labels(database, table, field, labels[name].get)
        elif field.type != "VARCHAR":
            form = about.original_variable_types.get(name) or ""
            fields[name] = as_declared(database, table, field, reader, form)
    return StagedFile(where, table, LINE, rows, header, fields)


def _value_labels(path: Path, source: Source, about: Any) -> dict[str, dict[Any, str]]:
    """Give each column's value labels.

    SAS keeps them in a catalogue: the one that is named, or one with the table's own name.
    """
    catalog = source.folder / source.catalog if source.catalog else path.with_suffix(".sas7bcat")
    if source.catalog is None and not (path.suffix.lower() == ".sas7bdat" and catalog.exists()):
        return about.variable_value_labels
    if not catalog.is_file():
        raise InputError("There is no catalogue {}.", public(catalog))
    formats = pyreadstat.read_sas7bcat(catalog, encoding=source.encoding)[1].value_labels
    return {name: formats.get(form, {}) for name, form in about.variable_to_label.items()}
