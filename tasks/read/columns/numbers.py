"""Read columns as numbers, or refuse the first cell that is not one."""

from manyarms.sql import Sql, call, cast, statement
from manyarms.tasks.read.columns.cells import (
    ABSENT,
    COMMAS,
    EITHER,
    FLOATS,
    MISSING,
    NUMBERS,
    POINTS,
    STORED,
    TRUTHS,
    WORDS,
    Column,
    RawColumn,
    Typed,
    select,
)
from manyarms.tasks.read.columns.units import NO_COUNT, drop_units

REMEDY = "Correct it, or add it to missing_values if it means missing."


def as_numbers(column: Column) -> Typed:
    """Read a column as doubles, with NULL for whatever means missing."""
    drop_units(column)
    values = [_written(x, column) if x.is_text else _uncoded(x, _stored(x)) for x in column.cells]
    _check_signs(column)
    return Typed(column, values, "DOUBLE")


def _written(cells: RawColumn, column: Column) -> Sql:
    present = set(cells.kinds) - ABSENT - MISSING
    is_truth = bool(present) and present <= {*TRUTHS, "labelled truth"}  # whatever the file's codes
    if no_answers := cells.count({"no answer"}):
        words = f"{no_answers:,} values count as missing, as their value labels say they are."
        cells.note(words, publishable=False)
    mark, top = ".", None
    if not is_truth:
        if cells.field.is_category and cells.field.behind is not None:
            cells.note("its codes were used as numbers, not its value labels.")
        mark = _decimal_mark(cells, column.is_count)
        top = None if column.is_quantity or column.is_outcome else _top_code(cells, mark)
        _refuse_strays(cells, mark, column, WORDS if top is None else WORDS - {"top code"})
    value = statement(
        "typing/number",
        text=cells.text,
        behind=cells.field.behind,
        codes=cells.codes,
        numbers=cells.numeric_codes,
        mark=mark,
        top=top,
        is_truth=is_truth,
        has_no_answers=bool(no_answers),
    )
    cells.note_declared(cells.count({"declared"}), column.is_outcome)
    value = value if is_truth else _uncoded(cells, value)
    return value if cells.measure is None else call("in_days", value, cells.measure)


def _stored(cells: RawColumn) -> Sql:
    value, kind = cells.field.value, cells.field.type
    if cells.is_duration:
        cells.note("it holds durations, which were read as days.")
        return call("days", value)
    if kind in FLOATS and not cells.file.typed_by_hand:
        return call("nullif", cast(value, "DOUBLE"), float("nan"))
    if cells.is_number or kind == "BOOLEAN":
        return cast(value, "DOUBLE")
    what = "a date or time" if cells.is_date or kind == "TIME" else "of another type"
    cells.refuse(call("is_known", value), f"is {what}, not a number.")
    return cast(Sql("NULL"), "DOUBLE")


def _uncoded(cells: RawColumn, value: Sql) -> Sql:
    """Make missing the numbers that are in `missing_values`, however they are written."""
    if not (codes := cells.numeric_codes):
        return value
    cells.note_declared(cells.find(call("list_contains", codes, value)).rows)
    return call("unless_coded", value, value, codes)


def _top_code(cells: RawColumn, mark: str) -> float | None:
    """Give the number that a top code counts as. Health records write ages over 89 as "> 89"."""
    if not cells.count({"top code"}):
        return None
    for found in cells.database.rows("typing/top_code", cells=select([cells]), mark=mark):
        cells.note(
            f"{cells.count({'top code'}):,} values are a top code, and count as {found.top:g}."
        )
        return found.top
    return None


def _decimal_mark(cells: RawColumn, is_count: bool) -> str:
    """Take the setting, or else the column's own. Other columns only settle a tie, and say so."""
    points, commas = cells.count(POINTS), cells.count(COMMAS)
    if cells.decimal or points or commas or not cells.count(EITHER):
        return cells.decimal or ("." if points >= commas else ",")
    written = "," if "either comma" in cells.kinds else "."
    everywhere = cells.count(EITHER) == cells.count(NUMBERS - STORED)
    mark = cells.file.decimal
    has_others = cells.count(EITHER) < cells.count(NUMBERS)
    if is_count and has_others and not (cells.file.prefers_point and written == "."):
        return "." if written == "," else ","  # a count has no decimals
    if cells.file.prefers_point and (written == "." or not everywhere):
        mark = "."
        if written == ".":
            return mark
    # Beside 900, 1.005 is likelier to be thousands, whatever the other columns hold.
    elif mark is None or (mark == written and not everywhere):
        problem = 'could be a decimal or a number of thousands. Set decimal to "." or ",".'
        cells.refuse(cells.of_kinds(EITHER), problem)
    read_as = "decimal marks" if mark == written else "thousands"
    signs = "commas" if written == "," else "points"
    cells.note(f"{signs} were read as {read_as}, as the file's other numbers show.")
    return str(mark)


def _refuse_strays(cells: RawColumn, mark: str, column: Column, words: set[str]) -> None:
    if cells.count({"infinite"}):
        cells.refuse(cells.of_kinds({"infinite"}), f"is infinite. {REMEDY}")
    strays = words | (COMMAS if mark == "." else POINTS)
    if not cells.count(strays):
        return
    problem = f"is not a number. {REMEDY}"
    if set(cells.kinds) & strays <= {"withheld", "top code"}:
        problem = "looks like a withheld number. Add it to missing_values."
        if column.is_quantity:
            problem += " Leaving out the figures that were withheld may bias the result."
    elif cells.count(strays) > cells.count(NUMBERS):
        problem = (
            "is not a number. If it is one of two words, a query can say which is the event, as in "
            "(status = 'Dead')::INTEGER."
        )
    if not column.is_quantity:
        problem += ' If the column holds codes, list it under categorical, or give it type "text".'
    cells.refuse(cells.of_kinds(strays), problem)


def _check_signs(column: Column) -> None:
    """Drop a sign such as % that every number carries, and refuse one that only some carry."""
    signs = {
        cells: {sign for kind in NUMBERS & set(cells.kinds) for sign in cells.kinds[kind].units}
        for cells in column.cells
    }
    every = set().union(*signs.values(), ["" for cells in column.cells if cells.is_number])
    if not (sign := max(every, default="")):
        return
    cells = next(cells for cells in column.cells if sign in signs[cells])
    if len(every) > 1 or (column.is_count and sign == "%"):
        mixed = f"has a {sign} sign that other numbers lack, so they may be on another scale."
        cells.refuse(cells.of_kinds(NUMBERS - STORED, sign), mixed if len(every) > 1 else NO_COUNT)
    cells.note(f"the {sign} sign was dropped from every number.")
