"""Cells whose format shows leading zeros, as 00000 shows 412 as 00412."""

import re
import zipfile
from pathlib import Path
from xml.etree import ElementTree

from manyarms.tasks.ingest.readers.excel_extent import column_number, sheet_member

CODE_FORMAT = re.compile(r"0[0 -]*0")
CELL = re.compile(rb'<(?:\w+:)?c(?=[^>]* s="(\d+)")[^>]* r="([A-Z]+)(\d+)"')


def show_zeros(path: Path, sheet: str, cells: list[list[object]]) -> None:
    """Replace those numbers by the text that they show."""
    try:
        with zipfile.ZipFile(path) as book:
            formats = _code_formats(ElementTree.fromstring(book.read("xl/styles.xml")))
            text = book.read(sheet_member(book, sheet)) if formats else b""
    except (zipfile.BadZipFile, KeyError, StopIteration, ElementTree.ParseError):  # not .xlsx
        return
    for style, letters, line in CELL.findall(text):
        if (form := formats.get(int(style))) and int(line) <= len(cells):
            row, j = cells[int(line) - 1], column_number(letters) - 1
            value = row[j] if j < len(row) else None
            if isinstance(value, int | float) and value >= 0 and not value % 1:
                row[j] = _shown(int(value), form)


def _code_formats(styles: ElementTree.Element) -> dict[int, str]:
    """By the number of the style."""
    formats = {
        each.get("numFmtId"): re.sub(r'[\\"]|;.*', "", each.get("formatCode", ""))
        for each in styles.iterfind("{*}numFmts/{*}numFmt")
    }
    used = [formats.get(each.get("numFmtId"), "") for each in styles.iterfind("{*}cellXfs/{*}xf")]
    return {style: form for style, form in enumerate(used) if CODE_FORMAT.fullmatch(form)}


def _shown(number: int, form: str) -> str:
    places = form.count("0")
    digits = str(number).zfill(places)
    rest = iter(digits[-places:])
    return digits[:-places] + "".join(next(rest) if sign == "0" else sign for sign in form)
