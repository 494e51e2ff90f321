"""Load a column of dates in the one format that fits all of it."""

import re
from collections import Counter
from dataclasses import dataclass
from datetime import date

import pyarrow as pa
import pyarrow.compute as pc

from manyarms.estimation.numerics.arrays import row_blocks, thinned
from manyarms.tasks.ingest.columns.cells import MISSING, Cells, Column, rows_where, stacked
from manyarms.tasks.ingest.columns.labels import without_missing
from manyarms.tasks.ingest.columns.stacks import Piece, Stacks

DAYS = [
    *("%Y-%m-%d", "%d-%m-%Y", "%m-%d-%Y", "%d-%m-%y", "%m-%d-%y", "%Y%m%d"),
    *("%d-%b-%Y", "%d-%B-%Y", "%d-%b-%y", "%b-%d-%Y", "%B-%d-%Y", "%d%b%Y"),
]
TIMES = ["", "-%H:%M", "-%H:%M:%S", "-%I:%M-%p", "-%I:%M:%S-%p"]
ISO = ("ISO",)
FORMATS = [tuple(day + time for time in TIMES) for day in DAYS]
TRIAL_ROWS, BLOCK_ROWS = 2_000, 500_000
YEARS_AHEAD = 10  # a two-digit year read as later than this is surely of the last century
MOMENT = pa.timestamp("us")


@dataclass(frozen=True)
class _Reading:
    """What sql/profile_dates.sql finds, over all the blocks of a column."""

    formats: tuple[str, ...]
    rows: int
    fingerprint: tuple[int, ...]
    timed: bool
    offsets: Counter[str]


def holds_dates(stacks: Stacks, column: Column) -> bool:
    """Most cells must have the shape of a date and be one, as a time written 18.00.00 is not."""
    for cells in column.cells:
        half = cells.count(column.present - MISSING) / 2
        if cells.is_date or (
            cells.count({"date"}) > half
            and _readings(stacks, without_missing(stacks, cells))[0].rows > half
        ):
            return True
    return False


def load_dates(stacks: Stacks, column: Column) -> pa.ChunkedArray:
    """Dates; or timestamps, if any has a time; with their zone, if any has one."""
    stacks.profile(cells for cells in column.cells if not cells.is_date)
    parts = [_stored(cells) if cells.is_date else _parsed(stacks, cells) for cells in column.cells]
    zones = [part.type.tz for part in parts if getattr(part.type, "tz", None)]
    kind = pa.timestamp("us", zones[0]) if zones else MOMENT
    if all(pa.types.is_date(part.type) for part in parts):
        kind = pa.date32()
    return stacked([part.cast(kind, safe=False) for part in parts])


def _stored(cells: Cells) -> pa.ChunkedArray:
    """missing_values name a day as 9999-12-31, whatever its type."""
    if not cells.codes:
        return cells.raw
    days = pc.utf8_slice_codeunits(cells.text, 0, len("9999-12-31"))
    declared = pc.is_in(days, pa.array(cells.codes, days.type))
    cells.note_declared(pc.sum(declared).as_py())
    return pc.if_else(declared, None, cells.raw)


def _parsed(stacks: Stacks, cells: Cells) -> pa.ChunkedArray:
    text = without_missing(stacks, cells)
    best, *rivals = _readings(stacks, text)
    values = _load(stacks, text, best)
    if len(stray := rows_where(pc.and_(values.is_null(), text.is_valid()))):
        raise cells.refuse(
            stray, "is not a date like the others. Correct it, or add it to missing_values."
        )
    if rivals:
        raise cells.refuse(
            rows_where(pc.not_equal(values, _load(stacks, text, rivals[0]))),
            "could have the day or the month first. Save dates as 2024-12-31. If the column holds "
            'codes, list it under categorical, or give it type "text".',
        )
    cells.note_declared(cells.count({"declared"}))
    if "%y" in best.formats[0]:
        _check_century(cells, values)
    if offsets := Counter({_zone(x): rows for x, rows in sorted(best.offsets.items()) if x}):
        return values.cast(pa.timestamp("us", offsets.most_common(1)[0][0]))
    return values if best.timed else values.cast(pa.date32())


def _readings(stacks: Stacks, text: pa.ChunkedArray) -> list[_Reading]:
    """The different readings that fit the most cells. With two, day and month may be swapped."""
    iso, others = _read(stacks, text, ISO), FORMATS
    if iso.rows == len(text) - text.null_count:
        return [iso]
    if len(text) > TRIAL_ROWS:  # a format is slow where it fails, and one that fits all fits these
        every = range(len(text))[thinned(len(text), TRIAL_ROWS)]
        some = pa.chunked_array([[text[j].as_py() for j in every]], text.type)
        others = [x.formats for x in _best([_read(stacks, some, each) for each in FORMATS])]
    found = _best([iso, *(_read(stacks, text, formats) for formats in others)])
    return list({reading.fingerprint: reading for reading in found[::-1]}.values())


def _best(readings: list[_Reading]) -> list[_Reading]:
    most = max(reading.rows for reading in readings)
    return [reading for reading in readings if reading.rows == most]


def _read(stacks: Stacks, text: pa.ChunkedArray, formats: tuple[str, ...]) -> _Reading:
    pieces = (
        Piece(text[x], None, {"formats": formats}) for x in row_blocks(len(text), 1, BLOCK_ROWS)
    )
    rows = [stacks.ask("profile_dates", piece).to_pylist()[0] for piece in pieces]
    return _Reading(
        formats,
        rows=sum(row["rows"] for row in rows),
        fingerprint=tuple(row["fingerprint"] for row in rows),
        timed=any(row["timed"] for row in rows),
        offsets=sum((Counter(dict(row["offsets"])) for row in rows), Counter()),
    )


def _load(stacks: Stacks, text: pa.ChunkedArray, reading: _Reading) -> pa.ChunkedArray:
    return stacks.ask("load_dates", Piece(text, None, {"formats": reading.formats}))["value"]


def _check_century(cells: Cells, values: pa.ChunkedArray) -> None:
    if len(late := rows_where(pc.greater(pc.year(values), date.today().year + YEARS_AHEAD))):
        raise cells.refuse(
            late, "has a two-digit year of no clear century. Save dates as 2024-12-31."
        )
    cells.note("its two-digit years were read as 1969 to 2068. Check the century.")


def _zone(offset: str) -> str:
    """An offset as Arrow names it."""
    parts = re.fullmatch(r"([+-]\d\d):?(\d\d)?", offset)
    return f"{parts[1]}:{parts[2] or '00'}" if parts else "UTC"
