"""CSV and TSV, plain or gzipped. Fields are read as text, unless all of a column's are numbers."""

import csv
import gc
import gzip
import re
import zlib
from collections import Counter, deque
from collections.abc import Generator, Iterable, Iterator
from contextlib import closing, suppress
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice
from pathlib import Path

import numpy as np

from manyarms.estimation.data.limits import LIMITS, check_limit, check_memory
from manyarms.estimation.errors import InputError
from manyarms.estimation.numerics.arrays import Mask
from manyarms.tasks.ingest.notes import routine
from manyarms.tasks.ingest.readers.grid import HEAD_ROWS, Row, header_score, read_grid
from manyarms.tasks.ingest.readers.numbers import looks_numeric
from manyarms.tasks.ingest.readers.part import Part, Wanted
from manyarms.tasks.ingest.readers.regular import read_regular
from manyarms.tasks.ingest.readers.text import blocks, find_encoding, is_gzipped, open_text
from manyarms.tasks.ingest.shelf import is_shelving
from manyarms.tasks.study.settings import Source

DELIMITERS = "\t;,|"
DECLARED = re.compile(r'"?sep=(.)"?[,;\t]*\r?\n?', re.IGNORECASE)
LONGEST_FIELD = LIMITS["characters in a field"]
QUOTE_MARK = "\x01"


@dataclass(frozen=True)
class Dialect:
    encoding: str
    delimiter: str
    padded: bool  # a space follows each delimiter
    declared: bool  # the first line is Excel's "sep=;"


def read(path: Path, source: Source, wanted: Wanted) -> Part:
    csv.field_size_limit(LONGEST_FIELD)
    gc.disable()  # rows form no cycles, and searching them for some doubles the time
    try:
        dialect = _find_dialect(path, source, wanted)
        part = _read_regular(path, dialect, source, wanted) or read_grid(
            _rows(path, dialect), path.name, "line", source, wanted, lambda: _is_ended(path)
        )
    except (EOFError, gzip.BadGzipFile, zlib.error):
        raise InputError(f"{path.name} is cut short or damaged. Copy it again.") from None
    finally:
        gc.enable()
    if dialect.encoding == "cp1252" and source.encoding is None:
        part.notes.append(
            routine(f"{path.name} was read as Windows-1252. Set encoding if its labels look wrong.")
        )
    quoted = partial(_quoted, path, dialect, part)
    return replace(part, prefers_point=dialect.delimiter == ",", quoted=quoted)


def _read_regular(path: Path, dialect: Dialect, source: Source, wanted: Wanted) -> Part | None:
    """DuckDB reads a file in which every line below the header is one whole record."""
    if dialect.encoding != "utf-8-sig" or dialect.padded:
        return None
    with closing(_rows(path, dialect)) as rows:
        head = list(islice(rows, HEAD_ROWS + (source.header_row or 0)))
    return read_regular(path, dialect.delimiter, head, source, wanted)


def _is_ended(path: Path) -> bool:
    """Whether its last line has an ending, in any encoding."""
    (last,) = deque(blocks(path), maxlen=1)
    return last.rstrip(b"\0\x1a").endswith((b"\n", b"\r"))


def _find_dialect(path: Path, source: Source, wanted: Wanted) -> Dialect:
    encoding = find_encoding(path, source.encoding)
    with open_text(path, encoding) as file:
        head = list(islice(file, HEAD_ROWS))
    narrowest = min((max(map(line.count, DELIMITERS)) for line in head[:3]), default=0)
    check_limit("columns", narrowest + 1, path.name)  # before any costly look at them
    declared = DECLARED.fullmatch(head[0]) if head else None
    candidates = source.delimiter or (declared[1] if declared else DELIMITERS)
    delimiter = max(candidates, key=lambda each: _fitness(head, each, wanted))
    rows = _loose_rows(head, delimiter)
    header = max(rows, key=lambda cells: (header_score(cells, wanted), len(cells)), default=[])
    padded = len(header) > 1 and any(f'{delimiter} "' in line for line in head)
    padded |= len(header) > 1 and all(cell.startswith(" ") for cell in header[1:])

    share = 1 if wanted.everything else header_score(header, wanted) / max(len(header), 1)
    size = path.stat().st_size * (3 if is_gzipped(path) else 1)
    check_memory(2.5 * size * share * (not is_shelving()), f"Reading {path.name}")
    return Dialect(encoding, delimiter, padded, declared is not None)


def _loose_rows(lines: list[str], delimiter: str) -> list[list[str]]:
    rows: list[list[str]] = []
    with suppress(csv.Error):  # reported, with its line, by the strict reading
        rows.extend(cells for cells in csv.reader(lines, delimiter=delimiter) if cells)
    return rows


def _fitness(head: list[str], delimiter: str, wanted: Wanted) -> tuple[int, int, int]:
    """The right delimiter shows the wanted names, and cuts most lines into as many fields."""
    rows = _loose_rows(head, delimiter)
    widths = Counter(len(cells) for cells in rows if len(cells) > 1)
    width, agreeing = widths.most_common(1)[0] if widths else (1, 0)
    return max((header_score(cells, wanted) for cells in rows), default=0), agreeing, width


def _rows(path: Path, dialect: Dialect) -> Generator[Row, None, None]:
    with open_text(path, dialect.encoding) as file:
        yield from _numbered(file, path, dialect, strict=True)


def _numbered(lines: Iterable[str], path: Path, dialect: Dialect, strict: bool) -> Iterator[Row]:
    """Each row with the line on which it starts."""
    lines = iter(lines)
    first = 1 + len(list(islice(lines, dialect.declared)))
    reader = csv.reader(
        lines, delimiter=dialect.delimiter, skipinitialspace=dialect.padded, strict=strict
    )
    line = first
    try:
        for cells in reader:
            last = first + reader.line_num - 1
            if last > line and _swallows_records(cells, dialect.delimiter):
                raise InputError(
                    f"{path.name}, line {line}: a quote opens here and closes on line {last}, so "
                    "lines that look like records would be one value. Remove the stray quote."
                )
            yield line, cells
            line = last + 1
    except csv.Error as error:
        problem = "a quote is not closed where its field ends, or the file was cut short"
        if "field larger" in str(error):
            problem = f"a field passes the limit of {LONGEST_FIELD:,} characters, or {problem}"
        raise InputError(f"{path.name}, line {line}: {problem}. Correct it.") from None


def _swallows_records(cells: list[str], delimiter: str) -> bool:
    """Whether each of a row's lines has a record's fields, with a number among them."""
    lines = [line.split(delimiter) for line in delimiter.join(cells).splitlines() if line]
    return (
        len(lines) > 1
        and len(cells) > 2
        and all(len(fields) == len(cells) and any(map(looks_numeric, fields)) for fields in lines)
    )


def _quoted(path: Path, dialect: Dialect, part: Part, column: str) -> Mask:
    """Read the file again with a mark after each quote, since the csv module forgets them."""

    def mark(quotes: re.Match[str]) -> str:
        return '"' * (len(quotes[0]) % 2) + QUOTE_MARK

    quoted, position = [], None
    with open_text(path, dialect.encoding) as file:
        marked = (re.sub('"+', mark, line) for line in file)
        for line, cells in _numbered(marked, path, dialect, strict=False):
            if line < part.lines[0]:
                names = [re.sub(f'["{QUOTE_MARK}]', "", cell).strip() for cell in cells]
                if (plain := column.replace('"', "")) in names:
                    position = names.index(plain)
            elif position is not None and position < len(cells) and QUOTE_MARK in cells[position]:
                quoted.append(line)
    return np.isin(part.lines, quoted)
