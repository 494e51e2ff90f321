"""Numbers that are written with a unit, such as "12 days"."""

from dataclasses import replace
from types import SimpleNamespace

from manyarms.sql import call
from manyarms.tasks.read.columns.cells import NUMBERS, Column, RawColumn, profile, select

WORDY = {"word", "lettered"}
MANY_VALUES = 20  # fewer, such as 5 mg and 10 mg, serve as well as categories
NO_COUNT = (
    "is a percentage or a rate, and with trials or exposure it must be a count. Work out the count "
    "in a query, such as round(percent / 100 * trials)."
)


def is_measure(column: Column) -> bool:
    """Say whether a column that could be categories holds many numbers of one unit."""
    if (
        not column.present <= WORDY
        or sum(x.different for x in column.tallies(WORDY)) <= MANY_VALUES
    ):
        return False
    if not any(x.find(call("regexp_matches", x.text, r"^\s*\d")).rows for x in column.cells):
        return False
    found = [each for units in _units(column).values() for each in units]
    return (
        sum(each.rows for each in found) == sum(column.kinds[kind] for kind in WORDY)
        and len({each.unit for each in found}) == 1
        and sum(each.amounts for each in found) > MANY_VALUES
    )


def drop_units(column: Column) -> None:
    """Leave the numbers in the cells. Several units of time are brought to days."""
    found = _units(column)
    if not (units := sorted({each.unit for own in found.values() for each in own})):
        return
    cells = next(x for x, own in found.items() if any(each.unit == units[-1] for each in own))
    has_unit = call("list_contains", units[-1:], call("unit_of", call("measure", cells.text)))
    if len(units) > 1 or any(x.is_number or x.count(NUMBERS) for x in column.cells):
        cells.refuse(
            has_unit,
            "has a unit that other numbers lack, so they may be on another scale. Write all alike, "
            "or add it to missing_values if it means missing.",
        )
    if units == ["%"] and column.is_count:
        cells.refuse(has_unit, NO_COUNT)
    lengths = {each.days for own in found.values() for each in own if each.days}
    to_days = len(lengths) > 1 or lengths == {1} or any(x.is_duration for x in column.cells)
    if to_days:
        cells.note("it holds lengths of time, which were read as days.")
    else:
        cells.note(
            f"its unit{', which is not days,' if lengths else ''} was dropped from every number."
        )
    column.cells = [_bare(x, to_days) if x in found else x for x in column.cells]
    profile(x for x in column.cells if x.is_text)


def _units(column: Column) -> dict[RawColumn, list[SimpleNamespace]]:
    return {
        cells: cells.database.rows("typing/units", cells=select([cells]), codes=cells.codes)
        for cells in column.cells
        if cells.count(WORDY)
    }


def _bare(cells: RawColumn, to_days: bool) -> RawColumn:
    field = replace(cells.field, value=call("without_unit", cells.text, cells.codes))
    return replace(
        cells, field=field, kinds={}, measure=call("measure", cells.text) if to_days else None
    )
