"""Excel and OpenDocument workbooks."""

from dataclasses import replace
from datetime import date, datetime, time
from pathlib import Path

import numpy as np
from python_calamine import CalamineError, CalamineWorkbook, SheetVisibleEnum

from manyarms.estimation.data.columns import as_text
from manyarms.estimation.errors import InputError, did_you_mean
from manyarms.tasks.ingest.readers.excel_extent import check_extent, far_cell
from manyarms.tasks.ingest.readers.excel_zeros import show_zeros
from manyarms.tasks.ingest.readers.grid import HEAD_ROWS, header_score, read_grid
from manyarms.tasks.ingest.readers.numbers import decimal_mark_of
from manyarms.tasks.ingest.readers.part import Part, Wanted
from manyarms.tasks.study.settings import Source

Cells = list[list[object]]


def read(path: Path, source: Source, wanted: Wanted) -> Part:
    try:
        with path.open("rb") as file:
            book = CalamineWorkbook.from_filelike(file)
        sheet = _choose_sheet(book, path, source.sheet, wanted)
        check_extent(path, sheet)
        cells = _cells(book, sheet)
    except CalamineError:
        raise InputError(
            f"{path.name} is not a workbook, or is damaged or encrypted. Save it again."
        ) from None
    show_zeros(path, sheet, cells)
    rows = ((line, [_shown(cell) for cell in row]) for line, row in enumerate(cells, 1))
    part = read_grid(rows, f'{path.name}, sheet "{sheet}"', "row", source, wanted)
    if not len(part.lines):
        return part

    above = [[_shown(cell).strip() for cell in row] for row in cells[: part.lines[0] - 1]]
    header = next(row for row in reversed(above) if any(row))
    records = [cells[line - 1] for line in part.lines]
    numbers = {}
    for name in part.columns:
        j = header.index(name)
        numbers[name] = np.array(
            [row[j] if type(row[j]) in (int, float) else np.nan for row in records], float
        )
    texts = [cell for row in records[:HEAD_ROWS] for cell in row if isinstance(cell, str)]
    return replace(part, numbers=numbers, decimal=decimal_mark_of(texts))


def _cells(book: CalamineWorkbook, sheet: str, rows: int | None = None) -> Cells:
    found = book.get_sheet_by_name(sheet).to_python(skip_empty_area=False, nrows=rows)
    return [list(row) for row in found]


def _shown(cell: object) -> str:
    if isinstance(cell, datetime) and cell.time() == time():
        cell = cell.date()
    if isinstance(cell, bool):
        return str(cell).upper()
    return cell.isoformat() if isinstance(cell, date) else as_text(cell)


def _choose_sheet(
    book: CalamineWorkbook, path: Path, given: str | int | None, wanted: Wanted
) -> str:
    """The sheet that was named, or else the only one that has the wanted columns."""
    names = book.sheet_names
    listed = ", ".join(f'"{name}"' for name in names)
    if given is not None:
        if str(given) in names:
            return str(given)
        if str(given).isdecimal() and 1 <= int(given) <= len(names):
            return names[int(given) - 1]
        hint = did_you_mean(str(given), names) or f" It has {listed}."
        raise InputError(f'{path.name} has no sheet "{given}".{hint}')
    shown = [each.name for each in book.sheets_metadata if each.visible == SheetVisibleEnum.Visible]
    if len(shown) == 1:
        return shown[0]
    scores = {}
    for name in shown or names:
        if far_cell(path, name):  # it cannot be opened, and is refused if it is chosen
            scores[name] = (0, HEAD_ROWS + 1)
            continue
        head = [[_shown(cell) for cell in row] for row in _cells(book, name, HEAD_ROWS)]
        scores[name] = (max((header_score(row, wanted) for row in head), default=0), len(head))
    best = max(scores, key=scores.__getitem__)
    rivals = [name for name, (score, _) in scores.items() if score and score == scores[best][0]]
    if len(rivals) > 1:
        raise InputError(
            f"{path.name} has these columns on several sheets. Set sheet to one of {listed}."
        )
    return best
