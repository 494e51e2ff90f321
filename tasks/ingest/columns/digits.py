"""Dates that are written as whole numbers, such as 20230131."""

import pyarrow as pa
import pyarrow.compute as pc

from manyarms.tasks.ingest.engine import Connection, fetch

YEAR_FIRST = "%Y%m%d"
DAYS = (YEAR_FIRST, "%d%m%Y", "%m%d%Y")
WIDTHS = dict.fromkeys(DAYS, 8) | {"%Y%m": 6, "%y%m%d": 6, "%Y%m%d%H%M": 12, "%Y%m%d%H%M%S": 14}
LEAST, MOST = 1e5, 1e14


def date_forms(connection: Connection, values: pa.ChunkedArray) -> list[str]:
    """The forms in which all of these numbers are dates. With the year first, no other counts."""
    values = values.cast(pa.float64(), safe=False)
    if not LEAST < (pc.max(values).as_py() or 0) < MOST:
        return []
    if not pc.all(pc.equal(pc.floor(values), values)).as_py():
        return []
    connection.register("digits", pa.table({"value": values.unique().cast(pa.int64(), safe=False)}))
    forms = [
        form
        for form, width in WIDTHS.items()
        if fetch(connection, "find_digit_dates", {"form": form, "width": width})[0][0].as_py()
    ]
    connection.unregister("digits")
    return [YEAR_FIRST] if YEAR_FIRST in forms else forms


def as_dates(connection: Connection, values: pa.ChunkedArray) -> pa.ChunkedArray | None:
    """The numbers as dates, if every one is a date with its year first."""
    if pc.any(pc.less(values[:100], 19e6)).as_py():  # most columns show it at once
        return None
    if not (pc.min(values).as_py() or 0) > 19e6 or date_forms(connection, values) != [YEAR_FIRST]:
        return None
    if pc.max(values).as_py() > 21e6:  # a code for no date
        return None
    return pc.strptime(values.cast(pa.int64()).cast(pa.string()), YEAR_FIRST, "us")
