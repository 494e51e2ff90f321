"""Read a column of dates in the one format that fits all of it."""

import re
from datetime import date
from types import SimpleNamespace

from manyarms.sql import Sql, call, cast
from manyarms.tasks.read.columns.cells import MISSING, Column, RawColumn, Typed, profile, select
from manyarms.tasks.read.columns.labels import without_missing

DAYS = [
    *("%Y-%m-%d", "%d-%m-%Y", "%m-%d-%Y", "%d-%m-%y", "%m-%d-%y", "%Y%m%d"),
    *("%d-%b-%Y", "%d-%B-%Y", "%d-%b-%y", "%b-%d-%Y", "%B-%d-%Y", "%d%b%Y"),
]
TIMES = ["", "-%H:%M", "-%H:%M:%S", "-%I:%M-%p", "-%I:%M:%S-%p"]
ISO = ["ISO"]
FORMATS = [[day + time for time in TIMES] for day in DAYS]
TRIAL_CELLS = 2_000  # a format is slow where it fails, and one that fits all fits these
LAST_YEAR = 9999
ZONED = "TIMESTAMP WITH TIME ZONE"


def holds_dates(column: Column) -> bool:
    """Say whether, in any file, most of the cells are real dates.

    Having the shape of one is not enough, since the time 18.00.00 has that too.
    """
    for cells in column.cells:
        half = cells.count(column.present - MISSING) / 2
        if cells.is_date or (cells.count({"date"}) > half and _readings(cells)[0].rows > half):
            return True
    return False


def as_dates(column: Column) -> Typed:
    """Read dates; or timestamps, if any has a time; with their zone, if any has one."""
    profile(cells for cells in column.cells if not cells.is_date)
    files = [
        _stored(cells, column) if cells.is_date else _parsed(cells, column)
        for cells in column.cells
    ]
    zone = next((each.zone for each in files if each.zone), None)
    kind = "DATE" if all(each.type == "DATE" for each in files) else ZONED if zone else "TIMESTAMP"
    return Typed(column, [each.cast(kind).values[0] for each in files], kind, zone)


def _stored(cells: RawColumn, column: Column) -> Typed:
    """Read a column that is stored as dates. `missing_values` names a day as 9999-12-31 does."""
    value, field = cells.field.value, cells.field
    if cells.codes:
        day = call("left", cells.text, len("9999-12-31"))
        cells.note_declared(cells.find(call("list_contains", cells.codes, day)).rows)
        value = call("unless_coded", value, day, cells.codes)
    cells.refuse(call("is_after", value, LAST_YEAR), "is a date past the year 9999. Correct it.")
    return Typed(
        column, [value], field.type, field.zone or ("UTC" if field.type == ZONED else None)
    )


def _parsed(cells: RawColumn, column: Column) -> Typed:
    text, (best, *rivals) = without_missing(cells), _readings(cells)
    value = call("moment", text, best.formats)
    if best.rows < (best.among or 0):
        problem = "is not a date like the others. Correct it, or add it to missing_values."
        cells.refuse(call("is_unread", value, text), problem)
    for rival in rivals:
        cells.refuse(
            call("differs", value, call("moment", text, rival.formats)),
            "could have the day or the month first. Save dates as 2024-12-31. If the column holds "
            'codes, list it under categorical, or give it type "text".',
        )
    cells.note_declared(cells.count({"declared"}))
    if "%y" in best.formats[0]:
        problem = "has a two-digit year of no clear century. Save dates as 2024-12-31."
        cells.refuse(call("is_after", value, date.today().year + 1), problem)
        cells.note("its two-digit years were read as those of the century from 1969 on.")
    if best.zone:
        return Typed(column, [value], "TIMESTAMP", _zone(best.zone))
    return (
        Typed(column, [value], "TIMESTAMP")
        if best.is_timed
        else Typed(column, [cast(value, "DATE")], "DATE")
    )


def _readings(cells: RawColumn) -> list[SimpleNamespace]:
    """Find the different readings that fit the most cells.

    With two, day and month may be swapped.
    """
    text: Sql = select([cells], [without_missing(cells)])

    def best(readings: list[list[str]], most: int | None = None) -> list[SimpleNamespace]:
        found = cells.database.rows(
            "typing/date_readings", cells=text, readings=readings, most=most
        )
        found.sort(key=lambda each: readings.index(each.formats))
        return [each for each in found if each.rows == max(other.rows for other in found)]

    if (iso := best([ISO]))[0].rows == (iso[0].among or 0):
        return iso
    found = best([ISO, *(each.formats for each in best(FORMATS, TRIAL_CELLS))])
    return list({reading.fingerprint: reading for reading in found[::-1]}.values())


def _zone(offset: str) -> str:
    parts = re.fullmatch(r"([+-]\d\d):?(\d\d)?", offset)
    return f"{parts[1]}:{parts[2] or '00'}" if parts else "UTC"
