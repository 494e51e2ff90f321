"""What every reader returns: one file's cells in a table of DuckDB."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path

import pyarrow as pa

from manyarms.estimation.errors import Caution, Message
from manyarms.sql import Sql, statement
from manyarms.sql.database import Database

LINE = Sql("_line")  # the column of line numbers, unless a row's place gives its line
BATCH_CELLS = 1_000_000  # that a reader written in Python holds at once


@dataclass(frozen=True)
class Field:
    """One column of a staged file."""

    value: Sql  # as the file shows it: text, or typed
    type: str = "VARCHAR"
    behind: Sql | None = None  # the numbers behind the text: Excel's cells, or labelled codes
    is_category: bool = False  # every code has a value label, or the file calls it a category
    zone: str | None = None  # in which its times were written
    codes: Sql | None = None  # as text, if it has value labels
    labels: dict[str, str] = field(default_factory=dict)  # of every code that is used


@dataclass(frozen=True)
class StagedFile:
    """One file, sheet or query result."""

    where: Message  # how messages name it
    table: Sql
    line: Sql  # each row's line or row number
    rows: int
    header: list[str]  # every column's name, read or not
    fields: dict[str, Field]
    line_word: str = "row"
    added: frozenset[str] = frozenset()  # columns that come from the file's path
    typed_by_hand: bool = False  # stray spaces and R's NA are to be expected
    decimal: str | None = None  # the mark that the file's other numbers use
    prefers_point: bool = True  # 1.234 is a decimal: not so in text with semicolons, say
    skipped: dict[str, int] = field(default_factory=dict)  # reason -> lines that hold nothing
    left_out: dict[str, list[int]] = field(default_factory=dict)  # reason -> other lines
    notes: list[Caution] = field(default_factory=list)

    def at(self, line: int) -> Message:
        """Name one line of the file."""
        return Message("{}, {} {}", self.where, Message(self.line_word), line)


def column_at(place: int) -> Sql:
    """Name the staged column that holds a file's column by its place in the header."""
    return Sql(f"c{place}")


def typed_fields(database: Database, table: Sql, places: dict[str, int]) -> dict[str, Field]:
    """Describe a staged table's columns by name, each with the type that DuckDB gave it."""
    types = database.types(table)
    return {
        name: Field(column_at(place), types[column_at(place)])
        if column_at(place) in types
        else Field(Sql("NULL"))
        for name, place in places.items()
    }


def store_batches(database: Database, batches: Iterable[dict[Sql, pa.Array]]) -> tuple[Sql, int]:
    """Store batches of rows one at a time, number the rows, and count them.

    A column may differ in type from batch to batch, and takes the type that holds them all.
    """
    selects, rows = [], 0
    for batch in batches:
        size = len(next(iter(batch.values())))
        known = {name: values for name, values in batch.items() if values.null_count < size}
        lines = pa.arange(rows + 1, rows + size + 1)
        table = database.store(pa.table({LINE: lines} | known))
        selects.append(statement("session/select", table=table))
        rows += size
    return database.view("session/stack", selects=selects) if rows else Sql(""), rows


def literal_path(path: Path) -> str:
    """Escape the path of one file, where DuckDB would expand a pattern."""
    return re.sub(r"[*?\[]", r"[\g<0>]", str(path.absolute()))
