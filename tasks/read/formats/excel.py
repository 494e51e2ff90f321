"""Excel and OpenDocument workbooks."""

from dataclasses import replace
from datetime import date, datetime, time, timedelta
from pathlib import Path
from typing import Any

import pyarrow as pa
from python_calamine import CalamineError, CalamineWorkbook, SheetVisibleEnum

from manyarms.estimation.data.columns import as_text
from manyarms.estimation.errors import InputError, did_you_mean, public, quoted
from manyarms.sql import Sql
from manyarms.sql.database import Database
from manyarms.tasks.read.formats.excel_xml import check_sizes, far_cell, sheet_markup
from manyarms.tasks.read.formats.grid import (
    HEAD_ROWS,
    Row,
    decimal_mark,
    delete_non_records,
    find_header,
    header_score,
)
from manyarms.tasks.read.names import Wanted
from manyarms.tasks.read.staged import LINE, Field, StagedFile, column_at
from manyarms.tasks.study.settings import Source

Cells = list[list[Any]]


def read(database: Database, path: Path, source: Source, wanted: Wanted) -> StagedFile:
    """Stage one sheet's cells as they are shown, with the numbers behind them."""
    check_sizes(path)
    try:
        with path.open("rb") as file:
            book = CalamineWorkbook.from_filelike(file)
        name = _choose_sheet(book, path, source.sheet, wanted)
        where = public(f'{path.name}, sheet "{name}"')
        if corner := far_cell(path, name):
            raise InputError(
                "{}: stray cells stretch it to {}, which would take too much memory. Delete the "
                "rows and columns beyond the table, or save it as CSV.",
                where,
                public(corner),
            )
        sheet = book.get_sheet_by_name(name)
        cells: Cells = sheet.to_python(skip_empty_area=False)
    except CalamineError:
        raise InputError(
            "{} is not a workbook, or is damaged or encrypted. If it is text, as some servers' "
            "downloads are, rename it to end in .csv. If not, save it again.",
            public(path.name),
        ) from None
    markup = sheet_markup(path, name)
    markup.show_zeros(cells)
    first = enumerate(cells[: HEAD_ROWS + (source.header_row or 0)], 1)
    head = [Row(line, line, [_shown(cell) for cell in row]) for line, row in first]
    header = find_header(database, head, where, source, wanted)
    places = header.places(wanted, where)
    _fill_merged(cells, sheet.merged_cell_ranges or [], header.line)

    body, fields = cells[header.line :], {}
    columns = {
        LINE: pa.arange(header.line + 1, len(cells) + 1),
        "_fields": pa.repeat(len(header.names), len(body)),
    }
    for column, j in places.items():
        fields[column] = Field(column_at(j), behind=Sql(f"n{j}"))
        numbers = [row[j] if type(row[j]) in (int, float) else None for row in body]
        columns[column_at(j)] = pa.array([_shown(row[j]) for row in body], pa.string())
        columns[f"n{j}"] = pa.array(numbers, pa.float64())
    staged = header.staged(where, database.store(pa.table(columns)), LINE, fields, "row")
    used = {places[each]: each for each in wanted.among(list(places))}
    notes = [*staged.notes, *markup.notes(where, used, header.line, len(cells))]
    texts = [[cell for cell in row if isinstance(cell, str)] for row in body[:HEAD_ROWS]]
    decimal = decimal_mark(database, texts)
    return delete_non_records(
        database, replace(staged, rows=len(body), notes=notes, decimal=decimal), header
    )


def _fill_merged(cells: Cells, ranges: list, header_line: int) -> None:
    """Give each row of a cell that is merged over several rows that cell's value."""
    for (top, left), (bottom, _) in ranges:
        if header_line <= top < len(cells) and left < len(cells[top]):
            for row in cells[top + 1 : bottom + 1]:
                row[left] = cells[top][left]


def _shown(cell: object) -> str:
    if isinstance(cell, datetime) and cell.time() == time():
        cell = cell.date()
    if isinstance(cell, bool):
        return str(cell).upper()
    if isinstance(cell, timedelta):
        return f"{cell / timedelta(days=1):.10f} days"
    return cell.isoformat() if isinstance(cell, date) else as_text(cell)


def _choose_sheet(
    book: CalamineWorkbook, path: Path, given: str | int | None, wanted: Wanted
) -> str:
    """Take the sheet that was named, or else the only one that has the wanted columns."""
    names, where = book.sheet_names, public(path.name)
    listed = public(quoted(names, 50))
    if given is not None:
        if str(given) in names:
            return str(given)
        if str(given).isdecimal() and 1 <= int(given) <= len(names):
            return names[int(given) - 1]
        hint = did_you_mean(str(given), names) or f" It has {listed}."
        raise InputError('{} has no sheet "{}".{}', where, given, public(hint))
    shown = [each.name for each in book.sheets_metadata if each.visible == SheetVisibleEnum.Visible]
    if len(shown) == 1:
        return shown[0]
    scores = {}
    for name in shown or names:
        if far_cell(path, name):  # it cannot be opened, and is refused if it is chosen
            scores[name] = (0, HEAD_ROWS + 1)
            continue
        head = book.get_sheet_by_name(name).to_python(skip_empty_area=False, nrows=HEAD_ROWS)
        found = (header_score([_shown(cell) for cell in row], wanted) for row in head)
        scores[name] = (max(found, default=0), len(head))
    best = max(scores, key=scores.__getitem__)
    rivals = [name for name, (score, _) in scores.items() if score and score == scores[best][0]]
    if len(rivals) > 1:
        raise InputError(
            "{} has these columns on several sheets. Set sheet to one of {}.", where, listed
        )
    return best
