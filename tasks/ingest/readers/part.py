"""What every reader is asked for, and what it returns."""

import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cache, cached_property

import pyarrow as pa

from manyarms.estimation.data.limits import check_limit
from manyarms.estimation.errors import InputError
from manyarms.estimation.numerics.arrays import Floats, Ints, Mask

MOST_OTHERS = 50  # columns that are read only to find totals and repeats


@dataclass(frozen=True)
class Coded:
    """A column that has value labels."""

    codes: pa.ChunkedArray  # as text
    labels: dict[str, str]  # of every code that is used; one that has none stands for itself


@dataclass(frozen=True)
class Part:
    """One file, sheet or query result."""

    where: str  # how messages name it
    header: list[str]  # every column's name, read or not
    columns: dict[str, pa.ChunkedArray]  # values as they are shown; text or typed
    lines: Ints | range  # each row's line or row number
    line_word: str = "row"
    # Numbers behind the text, NaN where there is none: Excel's cells, or labelled codes.
    numbers: dict[str, Floats] = field(default_factory=dict)
    labelled: frozenset[str] = frozenset()  # columns in which every code has a value label
    coded: dict[str, Coded] = field(default_factory=dict)
    added: frozenset[str] = frozenset()  # columns that come from the file's path
    typed_by_hand: bool = False  # stray spaces and R's NA are to be expected
    decimal: str | None = None  # the mark that the file's other numbers use
    prefers_point: bool = True  # 1.234 is a decimal: not so in text with semicolons, say
    quoted: Callable[[str], Mask] | None = None  # which of a column's fields were in quotes
    skipped: dict[str, int] = field(default_factory=dict)  # reason -> rows that are not records
    notes: list[str] = field(default_factory=list)
    faults: dict[str, str] = field(default_factory=dict)  # column -> why it could not be read

    def at(self, row: int) -> str:
        return f"{self.where}, {self.line_word} {self.lines[row]}"


@dataclass(frozen=True)
class Wanted:
    """Column names and patterns. They pick the columns to read and help to find the header."""

    names: Sequence[str] = ()
    everything: bool = False
    components: Sequence[str] = ()  # those of `names` that select a vector's columns
    others: bool = False  # read the other columns too, though nothing depends on their names
    codes: Sequence[str] = ()  # the study's missing values
    numbers: Sequence[str] = ()  # those of `names` that a reader may give as numbers, if plainly so
    spelled: Sequence[str] = ()  # and those whose spelling counts, in any case

    @cached_property
    def _folded(self) -> tuple[set[str], list[re.Pattern[str]]]:
        return set(map(fold, self.names)), [as_pattern(x) for x in self.names if "*" in x]

    def among(self, header: Sequence[str]) -> list[str]:
        exact, patterns = self._folded
        return [
            name
            for name in header
            if name
            and (
                fold(name) in exact or (patterns and any(p.fullmatch(fold(name)) for p in patterns))
            )
        ]

    def to_read(self, header: Sequence[str], where: str) -> list[str]:
        check_limit("columns", len(header), where)
        components = set(Wanted(self.components).among(header))
        others = Wanted([name for name in self.names if name not in self.components])
        check_limit("components", len(components - set(others.among(header))), where)
        named, counts = self.among(header), Counter(header)
        for name in named:
            if counts[name] > 1:
                raise InputError(
                    f'{where}: {counts[name]} columns are named "{name}". Rename them.'
                )
        if self.everything or (self.others and len(header) - len(named) <= MOST_OTHERS):
            return [name for name in header if name and counts[name] == 1]
        return named


@cache
def fold(name: str) -> str:
    """A column's name without the differences that saving a file brings."""
    return re.sub(r"[\s_]+", "_", unicodedata.normalize("NFKC", name).strip().casefold())


def as_pattern(name: str) -> re.Pattern[str]:
    return re.compile(".*".join(map(re.escape, fold(name).split("*"))))


def find_columns(name: str, header: Sequence[str], where: str) -> list[str]:
    """The column of that name, however it is spaced or cased, or those that a pattern fits."""
    if name in header:
        return [name]
    same = [each for each in header if fold(each) == fold(name)]
    if len(same) > 1:
        raise InputError(f'{where}: "{name}" could be "{same[0]}" or "{same[1]}". Rename one.')
    return same or Wanted([name]).among(header)
