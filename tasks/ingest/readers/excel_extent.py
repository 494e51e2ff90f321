"""Find a stray cell far from a sheet's table. The reader would allocate every cell between."""

import re
import zipfile
from pathlib import Path
from xml.etree import ElementTree

from manyarms.estimation.errors import InputError

MOST_EMPTY_CELLS = 30_000_000
BYTES_OF_A_CELL = 10  # at least, in the sheet's XML
DIMENSION = re.compile(rb'dimension ref="(?:\w+:)?([A-Z]+)(\d+)"')
FILLED_CELL = re.compile(rb'<(?:\w+:)?c r="([A-Z]+)(\d+)"[^>]*><(?:\w+:)?(?:v|is|f)\b')


def check_extent(path: Path, sheet: str) -> None:
    if corner := far_cell(path, sheet):
        raise InputError(
            f'{path.name}, sheet "{sheet}": stray cells stretch it to {corner}, which would take '
            "too much memory. Delete the rows and columns beyond the table, or save it as CSV."
        )


def far_cell(path: Path, sheet: str) -> str | None:
    """The far corner of a sheet that is huge and almost all empty."""
    try:
        with zipfile.ZipFile(path) as book:
            member = sheet_member(book, sheet)
            allowed = MOST_EMPTY_CELLS + member.file_size / BYTES_OF_A_CELL
            with book.open(member) as file:
                declared = DIMENSION.search(file.read(4000))
            if declared and column_number(declared[1]) * int(declared[2]) < allowed:
                return None
            # The declared size also counts cells that only have a format, which cost nothing.
            letters, last_row = {b"A"}, 0
            for cell in FILLED_CELL.finditer(book.read(member)):
                letters.add(cell[1])
                last_row = max(last_row, int(cell[2]))
    except (zipfile.BadZipFile, KeyError, StopIteration):  # not .xlsx, or left for the reader
        return None
    column = max(letters, key=column_number)
    return f"{column.decode()}{last_row}" if column_number(column) * last_row > allowed else None


def sheet_member(book: zipfile.ZipFile, sheet: str) -> zipfile.ZipInfo:
    listed = ElementTree.fromstring(book.read("xl/workbook.xml")).iterfind(".//{*}sheet")
    attributes = next(each.attrib for each in listed if each.get("name") == sheet)
    link = next(value for key, value in attributes.items() if key.endswith("}id"))
    links = ElementTree.fromstring(book.read("xl/_rels/workbook.xml.rels"))
    target = next(each.attrib["Target"] for each in links if each.get("Id") == link)
    return book.getinfo(target[1:] if target.startswith("/") else f"xl/{target}")


def column_number(letters: bytes) -> int:
    return sum((letter - 64) * 26**place for place, letter in enumerate(reversed(letters)))
