"""Load columns as numbers, or refuse the first cell that is not one."""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from manyarms.tasks.ingest.columns.cells import (
    ABSENT,
    COMMAS,
    EITHER,
    MISSING,
    NUMBERS,
    POINTS,
    STORED,
    TRUTHS,
    WORDS,
    Cells,
    Column,
    rows_where,
    stacked,
)
from manyarms.tasks.ingest.columns.stacks import Piece, Stacks
from manyarms.tasks.ingest.columns.units import NO_COUNT, drop_units
from manyarms.tasks.ingest.engine import fetch
from manyarms.tasks.ingest.notes import ROUTINE
from manyarms.tasks.ingest.shelf import cast_shelved

SUSPECT_CODES = (-9999, -999, -99, -9, 99, 999, 9999, 99999)
REMEDY = "Correct it, or add it to missing_values if it means missing."


def load_numbers(stacks: Stacks, columns: Sequence[Column]) -> dict[Column, pa.ChunkedArray]:
    for column in columns:
        drop_units(stacks, column)
    everything = {cells: column for column in columns for cells in column.cells}
    pieces = {cells: _piece(stacks, cells, column) for cells, column in everything.items()}
    for column in columns:
        _check_signs(stacks, column)
    unread = {cells: piece for cells, piece in pieces.items() if not _is_ready(cells, piece)}
    tables = dict(zip(unread, stacks.load("load_numbers", list(unread.values())), strict=True))

    def values(cells: Cells, column: Column) -> pa.ChunkedArray:
        if (table := tables.get(cells)) is None:
            return _checked(cells, column, pieces[cells].behind, 0)
        return _checked(cells, column, table["value"], pc.sum(table["declared"]).as_py() or 0)

    return {x: stacked([values(cells, x) for cells in x.cells]) for x in columns}


def _is_ready(cells: Cells, piece: Piece) -> bool:
    """Stored numbers, among which nothing stands for missing."""
    if piece.text is not None or cells.numeric_codes:
        return False
    return not pc.any(pc.is_nan(piece.behind)).as_py()


def _piece(stacks: Stacks, cells: Cells, column: Column) -> Piece:
    arguments = {"codes": cells.codes, "numbers": cells.numeric_codes}
    plain = arguments | {"mark": ".", "truth": False, "no_answers": False}
    if not cells.is_text:
        return Piece(None, _stored(stacks, cells), plain)
    present = set(cells.kinds) - ABSENT - MISSING
    if no_answers := cells.count({"no answer"}):
        words = f"{no_answers:,} values count as missing, as their value labels say they are."
        cells.note(words, publishable=False, code=ROUTINE)
    if present and present <= {*TRUTHS, "labelled truth"}:  # 1 and 0, whatever the file's codes
        return Piece(cells.text, cells.behind, plain | {"truth": True})
    if cells.name in cells.part.labelled and cells.behind is not None:
        cells.note("its codes were used as numbers, not its value labels.")
    mark = _decimal_mark(stacks, cells, column.is_count)
    _refuse_strays(stacks, cells, mark, column.is_quantity)
    return Piece(cells.text, cells.behind, plain | {"mark": mark, "no_answers": bool(no_answers)})


def _stored(stacks: Stacks, cells: Cells) -> pa.ChunkedArray:
    if cells.is_duration:
        cells.note("it holds durations, which were read as days.", code=ROUTINE)
        stacks.connection.register("durations", pa.table({"value": cells.raw}))
        return fetch(stacks.connection, "load_days")["value"]
    if cells.is_number or pa.types.is_boolean(cells.raw.type):
        return cast_shelved(cells.raw, pa.float64())
    if not len(rows := rows_where(cells.raw.is_valid())):
        return pa.chunked_array([pa.nulls(len(cells.raw), pa.float64())])
    what = "a date or time" if pa.types.is_temporal(cells.raw.type) else cells.raw.type
    raise cells.refuse(rows, f"is {what}, not a number.")


def _decimal_mark(stacks: Stacks, cells: Cells, is_count: bool) -> str:
    """The setting, or else the column's own. Other columns only ever settle a tie, and say so."""
    points, commas = cells.count(POINTS), cells.count(COMMAS)
    if cells.decimal or points or commas or not cells.count(EITHER):
        return cells.decimal or ("." if points >= commas else ",")
    written = "," if "either comma" in cells.kinds else "."
    everywhere = cells.count(EITHER) == cells.count(NUMBERS - STORED)
    mark = cells.part.decimal
    has_others = cells.count(EITHER) < cells.count(NUMBERS)
    if is_count and has_others and not (cells.part.prefers_point and written == "."):
        return "." if written == "," else ","  # a count has no decimals
    if cells.part.prefers_point and (written == "." or not everywhere):
        mark = "."
        if written == ".":
            return mark
    # Beside 900, 1.005 is likelier to be thousands, whatever the other columns hold.
    elif mark is None or (mark == written and not everywhere):
        problem = 'could be a decimal or a number of thousands. Set decimal to "." or ",".'
        raise cells.refuse(stacks.find(cells, EITHER), problem)
    read_as = "decimal marks" if mark == written else "thousands"
    signs = "commas" if written == "," else "points"
    cells.note(f"{signs} were read as {read_as}. Set decimal if that is wrong.")
    return mark


def _refuse_strays(stacks: Stacks, cells: Cells, mark: str, is_quantity: bool) -> None:
    strays = WORDS | (COMMAS if mark == "." else POINTS)
    if cells.count(strays):
        problem = f"is not a number. {REMEDY}"
        if set(cells.kinds) & strays == {"withheld"}:
            problem = "looks like a withheld number. Add it to missing_values."
            if is_quantity:
                problem += " Leaving out the figures that were withheld may bias the result."
        elif cells.count(strays) > cells.count(NUMBERS):
            problem += " A query can recode words as 0 and 1."
        if not is_quantity:
            problem += (
                ' If the column holds codes, list it under categorical, or give it type "text".'
            )
        raise cells.refuse(stacks.find(cells, strays), problem)


def _check_signs(stacks: Stacks, column: Column) -> None:
    """A sign that every number carries is dropped. If only some do, their scale is in doubt."""
    signs = {
        cells: {sign for kind in NUMBERS & set(cells.kinds) for sign in cells.kinds[kind].units}
        for cells in column.cells
    }
    every = set().union(*signs.values(), [""] * any(cells.is_number for cells in column.cells))
    if not (sign := max(every, default="")):
        return
    cells = next(cells for cells in column.cells if sign in signs[cells])
    if len(every) > 1 or (column.is_count and sign == "%"):
        mixed = f"has a {sign} sign that other numbers lack, so they may be on another scale."
        problem = mixed if len(every) > 1 else NO_COUNT
        raise cells.refuse(stacks.find(cells, NUMBERS - STORED, sign), problem)
    cells.note(f"the {sign} sign was dropped from every number.", code=ROUTINE)


def _checked(cells: Cells, column: Column, values: pa.ChunkedArray, coded: int) -> pa.ChunkedArray:
    if cells.in_days:
        values = pc.add(pc.multiply(values, cells.in_days["days"]), cells.in_days["clock"])
    cells.note_declared(cells.count({"declared"}) + coded, column.is_outcome)
    ends = _ends(values)
    if cells.count({"infinite"}) or np.isinf(ends).any():
        rows = rows_where(pc.or_kleene(pc.is_inf(values), pc.match_substring(cells.text, "∞")))
        raise cells.refuse(rows, f"is infinite. {REMEDY}")
    for code in set(ends) & set(SUSPECT_CODES):
        _point_out(cells, values.drop_null().to_numpy(), int(code))
    return values


def _ends(values: pa.ChunkedArray) -> list[float]:
    """The least and the greatest, if there are any. Arrow takes several times as long over it."""
    chunks = (chunk.drop_null().to_numpy() for chunk in values.chunks)
    ends = [end for chunk in chunks if len(chunk) for end in (chunk.min(), chunk.max())]
    return [float(min(ends)), float(max(ends))] if ends else []


def _point_out(cells: Cells, values: np.ndarray, code: int) -> None:
    rest = values[values != code]
    if len(rest) and 0 < np.ptp(rest) < np.abs(rest - code).min():
        cells.note(
            f"{len(values) - len(rest):,} rows hold {code}, far from all the others. Add it to "
            "missing_values if it means missing.",
            publishable=False,
        )
