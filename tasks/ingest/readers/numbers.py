"""What a file's first rows show about its numbers. `sql/cell_macros.sql` reads the columns."""

import re
from collections.abc import Iterable

SPACES = " '\u00a0\u202f\u2009\u2019"


def _pattern(decimal: str, group: str) -> re.Pattern[str]:
    grouped = rf"[1-9]\d{{0,2}}([{group}{SPACES}]\d{{3}})+"
    return re.compile(rf"[+-]?((\d+|{grouped})([{decimal}]\d*)?|[{decimal}]\d+)([eE][+-]?\d+)?")


NUMBER = {".": _pattern(".", ","), ",": _pattern(",", ".")}


def looks_numeric(cell: str) -> bool:
    return any(pattern.fullmatch(cell.strip()) for pattern in NUMBER.values())


def decimal_mark_of(cells: Iterable[str]) -> str | None:
    """The decimal mark, if some of `cells` can be read with it alone and none with the other."""
    fitting = {
        "".join(mark for mark, pattern in NUMBER.items() if pattern.fullmatch(cell.strip()))
        for cell in set(cells)
    } & set(NUMBER)
    return fitting.pop() if len(fitting) == 1 else None
