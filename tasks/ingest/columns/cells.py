"""A column, its cells in each file, and what the profile found in them."""

from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from typing import Literal

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from manyarms.estimation.errors import Caution, InputError
from manyarms.estimation.numerics.arrays import Ints
from manyarms.tasks.ingest.notes import CENSORED, READING, ROUTINE
from manyarms.tasks.ingest.readers.part import Part
from manyarms.tasks.ingest.shelf import cast_shelved, mapped

Type = Literal["text", "number", "truth", "date", "stored"]
TEXT = pa.large_string()

# Kinds of cell, as `kind` in sql/cell_macros.sql names them.
ABSENT = {"empty", "declared"}
MISSING = {"null", "NA", "none", "missing", "no answer"}  # where numbers or dates are expected
INTEGERS = {"integer", "stored integer"}
POINTS = {"point", "padded decimal", "float integer", "rounded point"}
COMMAS = {"comma", "rounded comma"}
EITHER = {"either point", "either comma"}
STORED = {"stored", "stored integer", "labelled", "labelled truth"}
NUMBERS = {*INTEGERS, *POINTS, *COMMAS, *EITHER, *STORED, "number", "padded", "long", "infinite"}
TRUTHS = {"true or false", "yes or no"}
WORDS = {*TRUTHS, "date", "withheld", "lettered", "word"}
EXACT = 2**53  # larger whole numbers do not survive as doubles


@dataclass(frozen=True)
class Tally:
    """The cells of one kind: a row of sql/profile.sql."""

    rows: int
    different: int
    rarest: int
    shortest: int
    longest: int
    untidy: int
    spared: int
    withheld: bool  # some of those in missing_values mark a figure as withheld
    units: list[str]


@dataclass(eq=False)
class Cells:
    """One column of one part."""

    part: Part
    name: str  # as the part spells it
    codes: tuple[str, ...]  # the study's missing values that apply
    spared: tuple[str, ...]  # and those that do not, since they may name something
    decimal: str | None  # the source's setting
    notes: list[str]
    kinds: dict[str, Tally] = field(default_factory=dict)
    is_varied: bool = False  # as ids and lists are, so its different cells are not all counted
    in_days: pa.Table | None = None  # each cell's `days` for a unit, and the `clock` to add

    @property
    def raw(self) -> pa.ChunkedArray:
        return self.part.columns[self.name]

    @property
    def is_text(self) -> bool:
        return self.raw.type in (pa.string(), TEXT, pa.string_view(), pa.null())

    @property
    def is_number(self) -> bool:
        tests = (pa.types.is_integer, pa.types.is_floating, pa.types.is_decimal)
        return any(test(self.raw.type) for test in tests)

    @property
    def is_date(self) -> bool:
        return pa.types.is_date(self.raw.type) or pa.types.is_timestamp(self.raw.type)

    @property
    def is_duration(self) -> bool:
        return pa.types.is_duration(self.raw.type) or pa.types.is_interval(self.raw.type)

    @property
    def text(self) -> pa.ChunkedArray:
        """The values as they are shown."""
        return self.raw if self.raw.type in (pa.string(), TEXT) else self._shown

    @property
    def behind(self) -> pa.Array | None:
        numbers = self.part.numbers.get(self.name)
        return None if numbers is None else pa.array(numbers, from_pandas=True)

    @property
    def numeric_codes(self) -> tuple[float, ...]:
        """With what single precision makes of each: Stata and Parquet keep -99.9 as -99.900002."""
        numbers = []
        for code in self.codes:
            with suppress(ValueError):
                numbers.append(number := float(code))
                if abs(number) < 1e38 and (number % 1 or pa.types.is_float32(self.raw.type)):
                    numbers.append(float(np.float32(number)))
        return tuple(numbers)

    @property
    def is_too_long(self) -> bool:
        """It has whole numbers that a double would round."""
        if not self.is_number or pa.types.is_floating(self.raw.type):
            return "long" in self.kinds
        return any(abs(end or 0) >= EXACT for end in pc.min_max(self.raw).as_py().values())

    def count(self, kinds: set[str]) -> int:
        return sum(tally.rows for kind, tally in self.kinds.items() if kind in kinds)

    def note(self, words: str, publishable: bool = True, code: str = READING) -> None:
        text = f'{self.part.where}, column "{self.name}": {words}'
        self.notes.append(Caution(code, text, self.name, publishable))

    def note_declared(self, rows: int, is_outcome: bool = False) -> None:
        if rows:
            censored = is_outcome and any(tally.withheld for tally in self.kinds.values())
            words = f"{rows:,} values are in missing_values and count as missing."
            self.note(words, publishable=False, code=CENSORED if censored else ROUTINE)

    def refuse(self, rows: Ints, problem: str) -> InputError:
        """An error about the first of `rows`, whose value is kept out of shared logs."""
        row = int(rows.min())
        value = str(self.raw.slice(row, 1).cast(TEXT)[0] if self.is_date else self.raw[row].as_py())
        shown = '"' + repr(value[:60])[1:-1] + '"'
        more = f" ({len(rows):,} rows have this fault.)" if len(rows) > 1 else ""
        return InputError(
            f'{self.part.at(row)}: {shown} in column "{self.name}" {problem}{more}', [shown]
        )

    @cached_property
    def _shown(self) -> pa.ChunkedArray:
        raw = self.raw
        try:
            return mapped(_as_shown, raw, TEXT)
        except (pa.ArrowInvalid, pa.ArrowNotImplementedError):
            raise InputError(
                f'{self.part.where}: column "{self.name}" holds {raw.type}, which is neither '
                "numbers nor labels. Convert it, or leave it out."
            ) from None


@dataclass(eq=False)
class Column:
    name: str
    cells: list[Cells]
    declared: Type | None  # by the source's `types`
    is_quantity: bool = False  # only numbers will do
    is_count: bool = False  # of events or trials
    is_outcome: bool = False  # or what the outcome is computed from
    is_key: bool = False  # a query compares it with another column

    @property
    def kinds(self) -> Counter[str]:
        """Rows of each kind, without those that are empty."""
        rows: Counter[str] = Counter()
        for cells in self.cells:
            rows.update({kind: tally.rows for kind, tally in cells.kinds.items()})
        return Counter({kind: count for kind, count in rows.items() if kind not in ABSENT})

    @property
    def present(self) -> set[str]:
        return set(self.kinds) - MISSING

    @property
    def is_labelled(self) -> bool:
        """Every value has a value label, or the file calls it a category."""
        return any(cells.name in cells.part.labelled for cells in self.cells)

    def tallies(self, kinds: set[str]) -> list[Tally]:
        return [each for cells in self.cells for kind, each in cells.kinds.items() if kind in kinds]


def _as_shown(raw: pa.Array) -> pa.Array:
    if pa.types.is_floating(raw.type):
        values = raw.cast(pa.float64()).to_numpy(zero_copy_only=False)
        whole = (np.abs(values) < 2**63) & (values == np.round(values))
        integers = pa.array(np.where(whole, values, 0).astype(np.int64)).cast(TEXT)
        return pc.if_else(np.isnan(values), None, pc.if_else(whole, integers, raw.cast(TEXT)))
    return pc.utf8_capitalize(raw.cast(TEXT)) if pa.types.is_boolean(raw.type) else raw.cast(TEXT)


def rows_where(flags: pa.ChunkedArray) -> Ints:
    return np.flatnonzero(flags.fill_null(False).to_numpy(zero_copy_only=False))


def stacked(parts: Sequence[pa.ChunkedArray]) -> pa.ChunkedArray:
    if len({part.type for part in parts}) > 1:
        parts = [cast_shelved(part, TEXT) if part.type == pa.string() else part for part in parts]
    return pa.chunked_array([chunk for part in parts for chunk in part.chunks], parts[0].type)
