"""JSON with one object for each record, on lines of their own or in an array."""

import re
from pathlib import Path

import duckdb
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from manyarms.estimation.data.limits import check_memory
from manyarms.estimation.errors import InputError
from manyarms.sql import statement
from manyarms.tasks.ingest.engine import connect, fetch, literal_path
from manyarms.tasks.ingest.readers.part import Part, Wanted
from manyarms.tasks.ingest.readers.text import is_gzipped
from manyarms.tasks.study.settings import Source

NUMBERS = ["BIGINT", "UBIGINT", "DOUBLE"]
NESTED = ["OBJECT", "ARRAY"]
REMEDY = "Save it as UTF-8 JSON Lines, with one object for each record, or as CSV."


def read(path: Path, source: Source, wanted: Wanted) -> Part:
    gzipped = is_gzipped(path)
    check_memory(3.0 * path.stat().st_size * (8 if gzipped else 1), f"Reading {path.name}")
    file = {"path": literal_path(path), "compression": "gzip" if gzipped else "uncompressed"}
    with connect() as connection:
        try:
            connection.execute(statement("read_json"), file)
        except duckdb.Error as error:
            line = re.search(r"in (line|record/value) (\d+)", str(error))
            where = f", near record {line[2]}" if line else ""
            raise InputError(f"{path.name}{where}: this is not valid JSON. {REMEDY}") from None
        header = [key for (key,) in connection.execute(statement("json_keys")).fetchall()]
        names = wanted.to_read(header, path.name)
        pointers = ["/" + name.replace("~", "~0").replace("/", "~1") for name in names or header]
        table = fetch(connection, "json_values", {"pointers": pointers})

    kinds = pc.list_flatten(table["type"])
    if not header or (table.num_rows == 1 and pc.any(pc.is_in(kinds, pa.array(NESTED))).as_py()):
        raise InputError(f"{path.name} is JSON, but not a list of records. {REMEDY}")
    columns, numbers = {}, {}
    for j, name in enumerate(names):
        columns[name] = text = pc.list_element(table["text"], j)
        stored = pc.is_in(pc.list_element(table["type"], j), pa.array(NUMBERS))
        if pc.any(stored).as_py():
            numbers[name] = pc.if_else(stored, text, None).cast(pa.float64()).to_numpy()
            columns[name] = pc.if_else(stored, pc.replace_substring_regex(text, r"\.0$", ""), text)
    return Part(path.name, header, columns, np.arange(1, table.num_rows + 1), "record", numbers)
