"""JSON with one object for each record, on lines of their own or in an array."""

import re
from pathlib import Path

import duckdb

from manyarms.estimation.errors import InputError, Message, public
from manyarms.sql import Sql, call
from manyarms.sql.database import Database
from manyarms.tasks.read.formats.text import unpacked
from manyarms.tasks.read.names import Wanted
from manyarms.tasks.read.staged import Field, StagedFile, column_at, literal_path
from manyarms.tasks.study.settings import Source

REMEDY = Message("Save it as UTF-8 JSON Lines, with one object for each record, or as CSV.")


def read(database: Database, path: Path, source: Source, wanted: Wanted) -> StagedFile:
    """Stage each value as text, with the number behind it if the file writes it as one."""
    assert database.scratch is not None
    where = public(path.name)
    with unpacked(path, database.scratch) as plain:
        try:
            objects = database.table("staging/read_json", path=literal_path(plain))
        except duckdb.Error as error:
            line = re.search(r"in (line|record/value) (\d+)", str(error))
            near = Message(", near record {}", int(line[2])) if line else ""
            raise InputError("{}{}: this is not valid JSON. {}", where, near, REMEDY) from None
    header = [found.key for found in database.rows("staging/json_keys", objects=objects)]
    names = wanted.to_read(header, where)
    pointers = ["/" + name.replace("~", "~0").replace("/", "~1") for name in names]
    table = database.table("staging/json_values", objects=objects, pointers=pointers or ["/"])
    database.run("session/drop", table=objects)
    numbers = [Sql(f"n{j}") for j in range(len(names))]
    nested = call("nullif", Sql("_is_nested"), False)
    found = database.one("staging/known_counts", table=table, values=[*numbers, nested])
    if not header or found.rows == found.known[-1] == 1:
        raise InputError("{} is JSON, but not a list of records. {}", where, REMEDY)
    fields = {
        name: Field(column_at(j), behind=numbers[j] if found.known[j] else None)
        for j, name in enumerate(names)
    }
    return StagedFile(where, table, Sql("(rowid + 1)"), found.rows, header, fields, "record")
