"""Tell a row that leaves out its empty last fields from one that has lost a field."""

import re
from collections.abc import Collection
from dataclasses import dataclass

from manyarms.tasks.ingest.readers.numbers import looks_numeric

NO_VALUE = re.compile(r"(?i)\W*|n/?a|nan|null|none|missing|#n/a|[<>]=? ?\d+")  # fits any column
ENOUGH = 20  # whole rows, to show the range of a column's numbers


@dataclass(frozen=True)
class Shape:
    """What a column holds in the whole rows."""

    has_words: bool
    low: float
    high: float  # under `low`, if there are no numbers
    is_whole: bool

    @classmethod
    def of(cls, cells: Collection[str], codes: Collection[str]) -> "Shape":
        values = [_number(cell) for cell in cells if not _is_blank(cell, codes)]
        numbers = [value for value in values if value is not None]
        ends = min(numbers, default=1), max(numbers, default=0)
        return cls(None in values, *ends, is_whole=not any(value % 1 for value in numbers))

    @property
    def is_empty(self) -> bool:
        return not self.has_words and self.low > self.high

    def fits(self, value: float | None, strictly: bool) -> bool:
        if value is None or self.low > self.high:
            return self.has_words and value is None
        slack = max(self.high - self.low, abs(self.high) / 10)
        within = self.low - slack <= value <= self.high + slack
        return not strictly or (within and not (self.is_whole and value % 1))


def misplaced(short: list[list[str]], whole: list[list[str]], codes: Collection[str]) -> int | None:
    """The first of the short rows with a field that fits a later column and not its own."""
    shapes = [Shape.of(set(column), codes) for column in zip(*whole, strict=False)]
    strictly = len(whole) >= max(ENOUGH, len(short))
    for position, cells in enumerate(short):
        for j, (cell, own) in enumerate(zip(cells, shapes, strict=False)):
            if own.is_empty or _is_blank(cell, codes) or own.fits(value := _number(cell), strictly):
                continue
            later = shapes[j + 1 : j + 1 + len(shapes) - len(cells)]
            if any(
                shape.fits(value, strictly) or (shape.is_empty and value is None) for shape in later
            ):
                return position
    return None


def _is_blank(cell: str, codes: Collection[str]) -> bool:
    return cell.strip() in codes or bool(NO_VALUE.fullmatch(cell.strip()))


def _number(cell: str) -> float | None:
    """Near enough to compare: the last mark is taken as the decimal one."""
    if not looks_numeric(cell):
        return None
    return float(re.sub(r"[^\d.eE+-]|\.(?=.*\.)", "", cell.replace(",", ".")))
