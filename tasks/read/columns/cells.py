"""A column, its cells in each file, and what the profile finds in them."""

import dataclasses
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import zip_longest
from pathlib import Path
from types import SimpleNamespace
from typing import Literal

import numpy as np

from manyarms.estimation.data.limits import check_limit
from manyarms.estimation.errors import ROUTINE, Caution, InputError, Message, public
from manyarms.estimation.screening.losses import CENSORED
from manyarms.sql import Sql, call, cast, statement
from manyarms.sql.database import Database
from manyarms.tasks.read.staged import Field, StagedFile

Type = Literal["text", "number", "truth", "date", "stored"]

# Kinds of cell, as `kind` in sql/typing/cell_macros.sql names them.
ABSENT = {"empty", "declared"}
MISSING = {"null", "NA", "none", "missing", "no answer"}  # where numbers or dates are expected
INTEGERS = {"integer", "stored integer"}
POINTS = {"point", "padded decimal", "float integer", "rounded point"}
COMMAS = {"comma", "rounded comma"}
EITHER = {"either point", "either comma"}
STORED = {"stored", "stored integer", "labelled", "labelled truth"}
NUMBERS = {*INTEGERS, *POINTS, *COMMAS, *EITHER, *STORED, "number", "padded", "long", "infinite"}
TRUTHS = {"true or false", "yes or no"}
WORDS = {*TRUTHS, "date", "withheld", "top code", "lettered", "word"}
EXACT = 2**53  # larger whole numbers do not survive as doubles
FLOATS = ("DOUBLE", "FLOAT")
PIECES_AT_ONCE = 100  # columns that share one statement


def open_database(scratch: Path) -> Database:
    """Open a database that knows the rules for a cell."""
    database = Database(scratch)
    database.run("typing/cell_macros")
    database.run("typing/unit_macros")
    return database


@dataclass(eq=False)
class RawColumn:
    """One column of one file."""

    database: Database
    file: StagedFile
    name: str  # as the file spells it
    field: Field
    codes: tuple[str, ...]  # the study's missing values that apply
    spared: tuple[str, ...]  # and those that do not, since they may name something
    decimal: str | None  # the source's setting
    notes: list[Caution]
    # For each kind of cell, its row of sql/typing/profile.sql.
    kinds: dict[str, SimpleNamespace] = dataclasses.field(default_factory=dict)
    is_varied: bool = False  # as ids and lists are, so its different cells are not all counted
    measure: Sql | None = None  # each cell's unit of time, if its number is to be given in days

    @property
    def is_text(self) -> bool:
        """Whether the file stores the column as text."""
        return self.field.type == "VARCHAR"

    @property
    def is_number(self) -> bool:
        """Whether the file stores the column as numbers."""
        kind = self.field.type
        return not self.is_list and (
            kind.startswith((*FLOATS, "DECIMAL")) or kind.endswith(("INT", "INTEGER"))
        )

    @property
    def is_date(self) -> bool:
        """Whether the file stores the column as dates or timestamps."""
        return not self.is_list and self.field.type.startswith(("DATE", "TIMESTAMP"))

    @property
    def is_duration(self) -> bool:
        """Whether the file stores the column as lengths of time."""
        return self.field.type == "INTERVAL"

    @property
    def is_list(self) -> bool:
        """Whether the file stores the column as lists."""
        return self.field.type.endswith("]")

    @property
    def text(self) -> Sql:
        """The values as they are shown."""
        kind = self.field.type
        if self.is_list or kind.startswith(("STRUCT", "MAP", "BLOB")):
            raise InputError(
                '{}: column "{}" holds {}, which is neither numbers nor labels. Convert it, or '
                "leave it out.",
                self.file.where,
                self.name,
                kind,
            )
        value = self.field.value
        return (
            cast(value, kind) if self.is_text else statement("typing/shown", value=value, kind=kind)
        )

    @property
    def tidy_text(self) -> Sql:
        """The same without stray spaces, if the profile has found any."""
        return call("tidy", self.text) if any(x.untidy for x in self.kinds.values()) else self.text

    @property
    def numeric_codes(self) -> tuple[float, ...]:
        """The codes as numbers, also in single precision: Stata keeps -99.9 as -99.900002."""
        numbers = []
        for code in self.codes:
            with suppress(ValueError):
                numbers.append(number := float(code))
                if abs(number) < 1e38 and (number % 1 or self.field.type == "FLOAT"):
                    numbers.append(float(np.float32(number)))
        return tuple(numbers)

    @property
    def is_too_long(self) -> bool:
        """Whether it has whole numbers that a double would round."""
        if not self.is_number or self.field.type in FLOATS:
            return "long" in self.kinds
        return bool(self.find(call("is_beyond", self.field.value, EXACT)).rows)

    def count(self, kinds: set[str]) -> int:
        """Count the cells of some kinds."""
        return sum(tally.rows for kind, tally in self.kinds.items() if kind in kinds)

    def of_kinds(self, kinds: set[str], sign: str = "") -> Sql:
        """Write the condition that a cell is of one of the kinds, and has the sign."""
        blanks = {"text": self.tidy_text, "behind": self.field.behind, "codes": self.codes}
        return statement("typing/is_of_kind", kinds=sorted(kinds), sign=sign, **blanks)

    def find(self, condition: Sql) -> SimpleNamespace:
        """Count the cells that meet a condition, and give the first with its line."""
        return self.database.one("typing/find_cells", cells=select([self], [condition]))

    def refuse(self, condition: Sql, problem: str) -> None:
        """Raise an error about the first cell that meets a condition, if any does.

        The `problem` may reach shared logs, so it must quote no record.
        """
        if (found := self.find(condition)).rows:
            more = Message(" ({:,} rows have this fault.)", found.rows) if found.rows > 1 else ""
            raise InputError(
                '{}: "{}" in column "{}" {}{}',
                self.file.at(found.line),
                repr(found.text)[1:-1],
                self.name,
                public(problem),
                more,
            )

    def note(self, words: str, publishable: bool = True, code: str = ROUTINE) -> None:
        """Say how the column was read."""
        text = f'{self.file.where}, column "{self.name}": {words}'
        self.notes.append(Caution(code, text, self.name, publishable))

    def note_declared(self, rows: int, is_outcome: bool = False) -> None:
        """Count the cells that are in `missing_values`, and say if they are withheld outcomes."""
        if rows:
            self.note(
                f"{rows:,} values are in missing_values and count as missing.", publishable=False
            )
        if is_outcome and any(tally.withheld for tally in self.kinds.values()):
            self.note("some values are marked as withheld.", code=CENSORED)


@dataclass(eq=False)
class Column:
    """One column of a source, in all its files."""

    name: str
    cells: list[RawColumn]
    declared: Type | None  # by the source's `types`
    is_quantity: bool = False  # only numbers will do
    is_count: bool = False  # of events or trials
    is_outcome: bool = False  # or what the outcome is computed from
    is_key: bool = False  # a query compares it with another column

    @property
    def kinds(self) -> Counter[str]:
        """The number of cells of each kind in all the files, without those that are empty."""
        rows: Counter[str] = Counter()
        for cells in self.cells:
            rows.update({kind: tally.rows for kind, tally in cells.kinds.items()})
        return Counter({kind: count for kind, count in rows.items() if kind not in ABSENT})

    @property
    def present(self) -> set[str]:
        """The kinds of cell that hold a value."""
        return set(self.kinds) - MISSING

    @property
    def is_labelled(self) -> bool:
        """Whether every value has a value label, or a file calls it a category."""
        return any(cells.field.is_category for cells in self.cells)

    def tallies(self, kinds: set[str]) -> list[SimpleNamespace]:
        """Give each file's profile of some kinds of cell."""
        return [each for cells in self.cells for kind, each in cells.kinds.items() if kind in kinds]


@dataclass(frozen=True)
class Typed:
    """A column's reading: an expression for each of its files, all of one type."""

    column: Column
    values: list[Sql]
    type: str
    zone: str | None = None  # in which its times were written

    def changed(self, change: Callable[[Sql], Sql], kind: str) -> "Typed":
        """Apply an expression to every value."""
        return Typed(self.column, [change(value) for value in self.values], kind)

    def cast(self, kind: str) -> "Typed":
        """Cast every value to another type."""
        return self if kind == self.type else self.changed(lambda value: cast(value, kind), kind)

    def ask(self, path: str) -> list[SimpleNamespace]:
        """Run a statement on the cells and their values."""
        cells = self.column.cells
        return cells[0].database.rows(path, cells=select(cells, self.values))


def select(everything: Sequence[RawColumn], values: Sequence[Sql] = ()) -> Sql:
    """Write the statement that stacks these cells, each with its value if that is given."""
    pieces = [
        {
            "table": x.file.table,
            "line": x.file.line,
            "text": x.text,
            "behind": x.field.behind,
            "value": value,
        }
        for x, value in zip_longest(everything, values or [])
    ]
    return statement("typing/cells", pieces=pieces)


def profile(everything: Iterable[RawColumn]) -> None:
    """Fill in the kinds of those cells that have none yet. Many columns share one statement."""
    alike = defaultdict(list)
    for x in everything:
        if not x.kinds:
            alike[x.codes, x.numeric_codes, x.spared, x.is_varied, x.file.typed_by_hand].append(x)
    for settings, pieces in alike.items():
        blanks = dict(zip(("codes", "numbers", "spared", "varied", "tidy"), settings, strict=True))
        for start in range(0, len(pieces), PIECES_AT_ONCE):
            batch = pieces[start : start + PIECES_AT_ONCE]
            for found in batch[0].database.rows("typing/profile", cells=select(batch), **blanks):
                cells = batch[found.piece]
                cells.kinds[found.kind] = found
                where = f'{cells.file.where}: column "{cells.name}"'
                check_limit("characters in a field", found.longest, where)
