"""Numbers that are written with a unit, such as "12 days"."""

from dataclasses import replace

import pyarrow as pa
import pyarrow.compute as pc

from manyarms.tasks.ingest.columns.cells import NUMBERS, Cells, Column, rows_where
from manyarms.tasks.ingest.columns.stacks import Piece, Stacks
from manyarms.tasks.ingest.notes import READING, ROUTINE

WORDY = {"word", "lettered"}
MANY_VALUES = 20  # fewer, such as 5 mg and 10 mg, serve as well as categories
NO_COUNT = (
    "is a percentage or a rate, and with trials or exposure it must be a count. Work out the count "
    "in a query, such as round(percent / 100 * trials)."
)


def is_measure(stacks: Stacks, column: Column) -> bool:
    """Whether a column that could be categories holds many numbers of one unit."""
    if (
        not column.present <= WORDY
        or sum(x.different for x in column.tallies(WORDY)) <= MANY_VALUES
    ):
        return False
    if not any(pc.any(pc.match_substring_regex(x.text, r"^\s*\d")).as_py() for x in column.cells):
        return False
    tables = pa.concat_tables(_split(stacks, column).values())
    measured = tables.filter(tables["unit"].is_valid())
    return (
        measured.num_rows == sum(column.kinds[kind] for kind in WORDY)
        and len(measured["unit"].unique()) == 1
        and len(measured["amount"].unique()) > MANY_VALUES
    )


def drop_units(stacks: Stacks, column: Column) -> None:
    """Leave the numbers in the cells. Several units of time are brought to days."""
    tables = _split(stacks, column)
    if not (
        units := sorted(
            {x for t in tables.values() for x in t["unit"].drop_null().unique().tolist()}
        )
    ):
        return
    cells, table = next(
        (c, t) for c, t in tables.items() if units[-1] in t["unit"].unique().tolist()
    )
    rows = rows_where(pc.equal(table["unit"], units[-1]))
    if len(units) > 1 or any(x.is_number or x.count(NUMBERS) for x in column.cells):
        raise cells.refuse(
            rows,
            "has a unit that other numbers lack, so they may be on another scale. Write all alike, "
            "or add it to missing_values if it means missing.",
        )
    if units == ["%"] and column.is_count:
        raise cells.refuse(rows, NO_COUNT)
    lengths = {x for each in tables.values() for x in each["days"].drop_null().unique().tolist()}
    to_days = len(lengths) > 1 or lengths == {1} or any(x.is_duration for x in column.cells)
    if to_days:
        cells.note(
            "it holds lengths of time, which were read as days.",
            code=ROUTINE if lengths == {1} else READING,
        )
    else:
        words = "its unit was dropped from every number."
        cells.note(words + " It is not days." * bool(lengths), code=READING if lengths else ROUTINE)
    column.cells = [_bare(x, tables[x], to_days) if x in tables else x for x in column.cells]
    stacks.profile(x for x in column.cells if x.is_text)


def _split(stacks: Stacks, column: Column) -> dict[Cells, pa.Table]:
    return {
        cells: stacks.ask("split_units", Piece(cells.text, None, {"codes": cells.codes}))
        for cells in column.cells
        if cells.count(WORDY)
    }


def _bare(cells: Cells, table: pa.Table, to_days: bool) -> Cells:
    part = replace(cells.part, columns={cells.name: table["amount"]})
    return replace(
        cells, part=part, kinds={}, in_days=table.select(["days", "clock"]) if to_days else None
    )
