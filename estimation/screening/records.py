"""A study's records as DuckDB sees them, wherever they came from."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Literal, Self

import pandas as pd

from manyarms.estimation.options import Options
from manyarms.sql import Sql, identifier, statement
from manyarms.sql.database import Database

ROW = "_row"  # a column of every table of records, which tells its rows apart
DIGEST = "_row_digest"  # a column of a snapshot, which stands for a row's values
MOST_OTHERS = 50  # columns that the study does not use, in which totals and repeats may show
NUMBERS = ("DOUBLE", "FLOAT", "DECIMAL", "BOOLEAN", "TINYINT", "SMALLINT", "INTEGER", "BIGINT")

Contents = Literal["numbers", "labels", "dates", "lists"]


@dataclass(frozen=True)
class Range:
    """What is known of a column of numbers."""

    missing: int
    least: float | None
    greatest: float | None
    is_whole: bool

    def lies_within(self, low: float, high: float) -> bool:
        """Say whether no value is outside these bounds."""
        return (
            self.least is None
            or self.greatest is None
            or low <= self.least <= self.greatest <= high
        )


@dataclass(frozen=True)
class Records:
    """A table or a view, with a column for each that the study names."""

    database: Database
    table: Sql
    columns: Mapping[str, Sql]  # by the study's name for each
    others: Mapping[str, Sql] = field(default_factory=dict)
    declared: frozenset[str] = frozenset()  # columns whose type the user or the file has settled
    changed: frozenset[str] = frozenset()  # columns that have been mended
    period_order: Sequence[str] = ()  # if the source itself puts the periods in order

    def __getitem__(self, name: str) -> Sql:
        return self.columns[name]

    def get(self, name: str | None) -> Sql | None:
        """Give the column of an option that may not be set."""
        return None if name is None else self.columns[name]

    def each(self, names: Iterable[str | None]) -> list[Sql]:
        """Give the columns of the names that are set."""
        return [self.columns[name] for name in names if name is not None]

    @cached_property
    def types(self) -> dict[Sql, str]:
        """The DuckDB type of each column of the table."""
        return {identifier(name): kind for name, kind in self.database.types(self.table).items()}

    def contents(self, name: str) -> Contents:
        """Say what a column holds."""
        kind = self.types[self[name]]
        if kind.endswith("]"):
            return "lists"
        if kind.startswith(("TIMESTAMP", "DATE", "INTERVAL")):
            return "dates"
        return "numbers" if kind.removeprefix("U").startswith(NUMBERS) else "labels"

    def ranges(self, names: Sequence[str]) -> tuple[int, dict[str, Range]]:
        """Count the rows, and describe these columns of numbers."""
        numbers = {self[x]: self.types[self[x]] not in ("DOUBLE", "FLOAT") for x in names}
        found = self.database.one("marts/ranges", records=self.table, numbers=numbers)
        each = zip(found.known, found.least, found.greatest, found.is_whole, strict=True)
        ranges = [
            Range(found.rows - known, low, high, bool(whole)) for known, low, high, whole in each
        ]
        return found.rows, dict(zip(names, ranges, strict=True))

    def reason(self, options: Options, by: Sequence[str], if_answered: bool = False) -> Sql:
        """Write the expression that says why a row cannot be used. No list is an empty one.

        With `if_answered`, the lack of an outcome is no reason.
        """
        treatments = [x for x in options.treatment_columns if self.contents(x) != "lists"]
        return statement(
            "checks/reason",
            outcome=self[options.outcome],
            treatments=self.each(treatments),
            clusters=self.each(options.all_cluster_columns),
            period=self.get(options.period),
            exposure=self.get(options.exposure),
            trials=self.get(options.trials),
            duration=self.get(options.duration),
            competing=self.get(options.competing),
            entry=self[options.entry] if isinstance(options.entry, str) else options.entry,
            horizon=options.horizon,
            if_answered=if_answered,
            weight=self.get(options.sample_weight),
            by=self.each(by),
        )

    def mended(self, values: Mapping[str, Sql]) -> Self:
        """Put expressions in place of some columns."""
        if not values:
            return self
        columns = {name: name for name in self.types} | {self[x]: values[x] for x in values}
        view = self.database.view("session/project", table=self.table, columns=columns)
        return replace(self, table=view, changed=self.changed | set(values))

    def fetch(self, names: Sequence[str], **selection: object) -> pd.DataFrame:
        """Fetch the rows that sql/marts/part.sql selects, indexed by their `ROW`."""
        columns = [identifier(ROW), *self.each(names)]
        frame = self.database.frame("marts/part", records=self.table, columns=columns, **selection)
        return frame.set_index(ROW).set_axis(list(names), axis=1).rename_axis(None)


def column_names(names: Iterable[str]) -> dict[str, Sql]:
    """Name each column as the study does, unless DuckDB, which ignores case, has that name."""
    taken, columns = {ROW, DIGEST, "rowid", ""}, {}
    for name in names:
        own = name.replace("\0", "")
        while own.lower() in taken:
            own += "_"
        taken.add(own.lower())
        columns[name] = identifier(own)
    return columns
