"""What the reader of workbooks does not tell: an .xlsx sheet's sizes, formats and faulty cells."""

import re
import zipfile
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from xml.etree import ElementTree

from manyarms.estimation.data.limits import check_expansion, check_limit
from manyarms.estimation.errors import Caution, counted, public

MOST_EMPTY_CELLS = 30_000_000
BYTES_OF_A_CELL = 10  # at least, in the sheet's XML
NOT_XLSX = (zipfile.BadZipFile, KeyError, StopIteration, ElementTree.ParseError)
CELL = rb'<(?:\w+:)?c(?=[^>]* r="([A-Z]+)(\d+)")'
DIMENSION = re.compile(rb'dimension ref="(?:\w+:)?([A-Z]+)(\d+)"')
FILLED_CELL = re.compile(CELL + rb"[^>]*><(?:\w+:)?(?:v|is|f)\b")
STYLED_CELL = re.compile(CELL + rb'[^>]* s="(\d+)"')
ERROR_CELL = re.compile(CELL + rb'[^>]* t="e"')
# A formula with no value beside it. One that gives empty text has the type "str".
UNCACHED_CELL = re.compile(
    CELL + rb'(?![^>]* t="str")[^>]*><f\b[^<]*(?:</f>)?(?:<v ?/>|<v></v>)?</c>'
)
HIDDEN_ROW = re.compile(rb'<(?:\w+:)?row(?=[^>]* hidden="(?:1|true)")[^>]* r="(\d+)"')
SHARED_TEXT = re.compile(rb' t="s"[^>]*><(?:\w+:)?v>(\d+)<')
CODE_FORMAT = re.compile(r"0[0 -]*0")


def check_sizes(path: Path) -> None:
    """Refuse a workbook that would expand too far. A text is stored once for all its cells."""
    with suppress(*NOT_XLSX), zipfile.ZipFile(path) as book:
        check_expansion(stored := sum(each.file_size for each in book.infolist()), path)
        with book.open("xl/sharedStrings.xml") as file:
            items = (x for _, x in ElementTree.iterparse(file) if x.tag.endswith("}si"))
            lengths = []
            for item in items:
                lengths.append(sum(map(len, item.itertext())))
                item.clear()
        check_limit("characters in a field", max(lengths, default=0), public(path.name))
        for name in book.namelist():
            if name.startswith("xl/worksheets/"):
                used = (int(found[1]) for found in SHARED_TEXT.finditer(book.read(name)))
                check_expansion(stored + sum(lengths[j] for j in used if j < len(lengths)), path)


def far_cell(path: Path, sheet: str) -> str | None:
    """Name the far corner of a sheet that is huge and almost all empty.

    The reader would fill it.
    """
    try:
        with zipfile.ZipFile(path) as book:
            member = _sheet_member(book, sheet)
            allowed = MOST_EMPTY_CELLS + member.file_size / BYTES_OF_A_CELL
            with book.open(member) as file:
                declared = DIMENSION.search(file.read(4000))
            if declared and _column_number(declared[1]) * int(declared[2]) < allowed:
                return None
            # The declared size also counts cells that only have a format, which cost nothing.
            letters, last_row = {b"A"}, 0
            for cell in FILLED_CELL.finditer(book.read(member)):
                letters.add(cell[1])
                last_row = max(last_row, int(cell[2]))
    except NOT_XLSX:
        return None
    column = max(letters, key=_column_number)
    return f"{column.decode()}{last_row}" if _column_number(column) * last_row > allowed else None


@dataclass(frozen=True)
class Markup:
    """A sheet's XML, and the formats that show leading zeros, by the number of their style."""

    text: bytes = b""
    code_formats: dict[int, str] = field(default_factory=dict)

    def show_zeros(self, cells: list[list[object]]) -> None:
        """Replace numbers by the text that they show, as the format 00000 shows 412 as 00412."""
        for letters, line, style in STYLED_CELL.findall(self.text) if self.code_formats else ():
            if (form := self.code_formats.get(int(style))) and int(line) <= len(cells):
                row, j = cells[int(line) - 1], _column_number(letters) - 1
                value = row[j] if j < len(row) else None
                if isinstance(value, int | float) and value >= 0 and not value % 1:
                    row[j] = _with_zeros(int(value), form)

    def notes(self, where: str, used: dict[int, str], top: int, bottom: int) -> Iterator[Caution]:
        """Count hidden rows, and the `used` columns' error cells and formulas without values."""
        for code, sign, pattern, words in [
            (
                "error cells",
                b' t="e"',
                ERROR_CELL,
                "an error such as #DIV/0!, which counts as missing.",
            ),
            (
                "uncached_formulas",
                b"<f",
                UNCACHED_CELL,
                "a formula without its value. Open the workbook, and save it again.",
            ),
        ]:
            found = pattern.findall(self.text) if sign in self.text else []
            places = Counter(
                _column_number(letters) - 1 for letters, line in found if int(line) > top
            )
            for j in sorted(places.keys() & used.keys()):
                text = f'{where}, column "{used[j]}": {counted(places[j], "cells have")} {words}'
                yield Caution(code, text, used[j])
        lines = map(int, HIDDEN_ROW.findall(self.text) if b' hidden="' in self.text else [])
        if hidden := sum(top < line <= bottom for line in lines):
            text = (
                f"{where}: {counted(hidden, 'rows are')} hidden or filtered out, and read like the "
                "rest."
            )
            yield Caution("hidden rows", text)


def sheet_markup(path: Path, sheet: str) -> Markup:
    """Read a sheet's markup. A workbook of another kind has none."""
    with suppress(*NOT_XLSX), zipfile.ZipFile(path) as book:
        styles = ElementTree.fromstring(book.read("xl/styles.xml"))
        formats = {
            each.get("numFmtId"): re.sub(r'[\\"]|;.*', "", each.get("formatCode", ""))
            for each in styles.iterfind("{*}numFmts/{*}numFmt")
        }
        used = [
            formats.get(each.get("numFmtId"), "") for each in styles.iterfind("{*}cellXfs/{*}xf")
        ]
        codes = {style: form for style, form in enumerate(used) if CODE_FORMAT.fullmatch(form)}
        return Markup(book.read(_sheet_member(book, sheet)), codes)
    return Markup()


def _sheet_member(book: zipfile.ZipFile, sheet: str) -> zipfile.ZipInfo:
    listed = ElementTree.fromstring(book.read("xl/workbook.xml")).iterfind(".//{*}sheet")
    attributes = next(each.attrib for each in listed if each.get("name") == sheet)
    link = next(value for key, value in attributes.items() if key.endswith("}id"))
    links = ElementTree.fromstring(book.read("xl/_rels/workbook.xml.rels"))
    target = next(each.attrib["Target"] for each in links if each.get("Id") == link)
    return book.getinfo(target[1:] if target.startswith("/") else f"xl/{target}")


def _column_number(letters: bytes) -> int:
    return sum((letter - 64) * 26**place for place, letter in enumerate(reversed(letters)))


def _with_zeros(number: int, form: str) -> str:
    places = form.count("0")
    digits = str(number).zfill(places)
    rest = iter(digits[-places:])
    return digits[:-places] + "".join(next(rest) if sign == "0" else sign for sign in form)
