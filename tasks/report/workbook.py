"""The table as a workbook, with a sheet that explains its columns."""

import math
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from xlsxwriter import Workbook

from manyarms.estimation.errors import InputError
from manyarms.estimation.inference.table import TABLES
from manyarms.tasks.disclose.rounding import rounded_table
from manyarms.tasks.findings.meanings import meaning
from manyarms.tasks.findings.ratings import Ratings
from manyarms.tasks.findings.verdicts import rule

MOST_ROWS = 1_048_575  # that a sheet holds, under its headings


def write_workbook(ratings: Ratings, path: Path) -> None:
    """Write each table that has rows as a sheet, rounded to the digits that its errors support."""
    words, table = ratings.words, ratings.table.dropna(axis=1, how="all")
    verdicts = [ratings.verdict(row).brief for row in range(len(table))]
    table.insert(list(table).index("treatment") + 1, "verdict", verdicts, allow_duplicates=True)
    sheets = {"estimates": table} | {x: ratings.tables[x] for x in TABLES if len(ratings.tables[x])}
    if ratings.amendment:
        sheets["revisions"] = ratings.amendment.revisions

    about = [("Sheet", "Column", "Meaning")]
    with Workbook(path, {"constant_memory": True, "tmpdir": path.parent}) as book:
        for name, table in sheets.items():
            if len(table) > MOST_ROWS:
                raise InputError(
                    "{} has {:,} rows, which is more than a sheet holds.", name, len(table)
                )
            rounded = rounded_table(table, words.is_ratio)
            sheet = _add_sheet(
                book, name, [list(table), *rounded.itertuples(index=False, name=None)]
            )
            sheet.set_column(0, table.shape[1] - 1, 16)
            sheet.freeze_panes(1, len(ratings.keys[0]) if name == "estimates" else 0)
            sheet.autofilter(0, 0, len(table), table.shape[1] - 1)
            about += [
                (name, x, "A group" if x in ratings.study.by else meaning(name, x)) for x in table
            ]
        unit = words.unit if words.per == 1 else f"{words.unit}, divided by {words.per:,.0f}"
        about += [
            ("", "", ""),
            ("", "Study", ratings.study.name),
            ("", "Run", ratings.run),
            ("", "Flags", rule(ratings.study)),
            ("", "Effects", "Logarithms of ratios" if words.is_ratio else f"In {unit}"),
        ]
        sheet = _add_sheet(book, "columns", [(column, said, name) for name, column, said in about])
        for place, width in enumerate((20, 100, 16)):
            sheet.set_column(place, place, width)


def _add_sheet(book: Workbook, name: str, lines: Iterable[Sequence[Any]]) -> Any:
    """Write lines under a bold first one.

    Text is written as text, so it never runs as a formula.
    """
    sheet, bold = book.add_worksheet(name), book.add_format({"bold": True})
    for row, cells in enumerate(lines):
        for column, cell in enumerate(cells):
            if isinstance(cell, str):
                sheet.write_string(row, column, cell, None if row else bold)
            elif math.isfinite(cell):
                sheet.write_number(row, column, cell)
    return sheet
