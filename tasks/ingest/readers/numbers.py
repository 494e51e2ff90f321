"""Read numbers as people write them: with either decimal mark, and with thousands grouped."""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from manyarms.estimation.arrays import Floats, Mask

SPACES = " '\u00a0\u202f\u2009\u2019"
UNITS = ("%", "$", "€", "£")


def _pattern(decimal: str, group: str) -> str:
    grouped = rf"[1-9]\d{{0,2}}([{group}{SPACES}]\d{{3}})+"
    lakhs = r"|[1-9]\d?(,\d\d)+,\d{3}" if group == "," else ""
    return rf"^[+-]?((\d+|{grouped}{lakhs})([{decimal}]\d*)?|[{decimal}]\d+)([eE][+-]?\d+)?$"


NUMBER = {".": _pattern(".", ","), ",": _pattern(",", ".")}
EITHER = r"^[+-]?[1-9]\d{0,2}[.,]\d{3}$"  # 1.234: a little over one, or over a thousand
INFINITE = r"(?i)^[+-]?(inf|infinity|∞)$"


@dataclass(frozen=True)
class Parsed:
    values: Floats  # NaN where the text is missing or is not a number
    ambiguous: Mask  # read with a point, though nothing shows that to be the decimal mark
    unit: str = ""


def matches(text: pa.ChunkedArray, pattern: str) -> Mask:
    return as_mask(pc.match_substring_regex(text, pattern))


def as_mask(flags: pa.ChunkedArray) -> Mask:
    return np.require(flags.fill_null(False).to_numpy(), bool, "W")


def as_floats(values: pa.ChunkedArray) -> Floats:
    """With NaN for null."""
    return np.require(values.cast(pa.float64(), safe=False).to_numpy(), float, "W")


def looks_numeric(cell: str) -> bool:
    return any(re.match(pattern, cell.strip()) for pattern in NUMBER.values())


def decimal_mark_of(cells: Sequence[str]) -> str | None:
    """The decimal mark, if some of `cells` can be read with it alone and none with the other."""
    text = pc.utf8_trim_whitespace(pa.chunked_array([cells], pa.large_string()))
    point, comma = _evidence(text)
    return None if bool(point) == bool(comma) else "." if point else ","


def parse_numbers(text: pa.ChunkedArray, given: str | None, elsewhere: str | None) -> Parsed:
    """The decimal mark is the one `given`, or the column's own, or the one used `elsewhere`."""
    nowhere = np.zeros(len(text), bool)
    if (given or elsewhere) == ".":
        with suppress(pa.ArrowInvalid):  # the usual case, and many times quicker
            return Parsed(as_floats(text), nowhere)
    text, unit = _without_unit(_with_plain_sign(text))
    point, comma = _evidence(text)
    own = None if point == comma == 0 else "." if point >= comma else ","
    mark = given or own or elsewhere
    decimal, group = (",", ".") if mark == "," else (".", ",")
    digits = pc.if_else(pc.match_substring_regex(text, NUMBER[decimal]), text, None)
    digits = pc.replace_substring_regex(digits, f"[{group}{SPACES}]", "")
    values = as_floats(pc.replace_substring(digits, ",", "."))
    values[matches(text, INFINITE)] = np.inf
    return Parsed(values, nowhere if mark else matches(text, EITHER), unit)


def _evidence(text: pa.ChunkedArray) -> tuple[int, int]:
    point, comma = matches(text, NUMBER["."]), matches(text, NUMBER[","])
    return int((point & ~comma).sum()), int((comma & ~point).sum())


def _with_plain_sign(text: pa.ChunkedArray) -> pa.ChunkedArray:
    """Typographers' minus signs, accountants' (5) and mainframes' 5- all become -5."""
    return pc.replace_substring_regex(
        text, "^(?:[\u2212\u2013](.+)|\\((.+)\\)|(.*\\d)-)$", r"-\1\2\3"
    )


def _without_unit(text: pa.ChunkedArray) -> tuple[pa.ChunkedArray, str]:
    """Drop a symbol that every number carries. If only some do, their scale is in doubt."""
    numeric = matches(text, r"\d")
    for unit in UNITS:
        if numeric.any() and as_mask(pc.match_substring(text, unit))[numeric].all():
            return pc.replace_substring_regex(text, f"[ \u00a0]?[{unit}][ \u00a0]?", ""), unit
    return text, ""
