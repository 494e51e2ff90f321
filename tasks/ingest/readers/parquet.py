"""Parquet files, whose types are taken as they are."""

from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq

from manyarms.estimation.data.limits import check_memory
from manyarms.estimation.errors import InputError
from manyarms.tasks.ingest.engine import BATCH_ROWS
from manyarms.tasks.ingest.readers.part import Part, Wanted
from manyarms.tasks.ingest.shelf import cast_shelved, is_shelving, shelved
from manyarms.tasks.study.settings import Source


def read(path: Path, source: Source, wanted: Wanted) -> Part:
    with path.open("rb") as handle:
        try:
            # In nanoseconds, the year 9999 overflows.
            file = pq.ParquetFile(handle, coerce_int96_timestamp_unit="us", pre_buffer=False)
            header, rows = file.schema_arrow.names, file.metadata.num_rows
            names = wanted.to_read(header, path.name)
            width = sum(_bytes(file.schema_arrow.field(name).type) for name in names)
            check_memory(3.0 * rows * width * (not is_shelving()), f"Reading {path.name}")
            schema = pa.schema([file.schema_arrow.field(name) for name in names])
            batches = file.iter_batches(BATCH_ROWS, columns=names) if names else []
            table = shelved((batch.select(names) for batch in batches), schema)
        except (pa.ArrowInvalid, OSError) as error:
            if getattr(error, "errno", None):  # the disk's fault, and not the file's
                raise
            raise InputError(
                f"{path.name} is not a Parquet file, or was cut short. Export it again."
            ) from None
    categories = [name for name in names if pa.types.is_dictionary(table[name].type)]
    columns = {name: _ordinary(table[name]) for name in names}
    return Part(path.name, header, columns, range(1, rows + 1), labelled=frozenset(categories))


def _bytes(kind: pa.DataType) -> int:
    """For each row, once it is loaded. Small integers are likely to be on/off components."""
    return 1 if kind in (pa.bool_(), pa.int8(), pa.uint8()) else 8


def _ordinary(values: pa.ChunkedArray) -> pa.ChunkedArray:
    """The values in a type that DuckDB has."""
    if pa.types.is_dictionary(values.type):
        return cast_shelved(values, values.type.value_type)
    if pa.types.is_float16(values.type):
        return values.cast(pa.float32())
    return values.cast(pa.large_string()) if pa.types.is_decimal256(values.type) else values
