"""Have DuckDB read a text file, if each line below its header is one whole record."""

import csv
from contextlib import suppress
from dataclasses import replace
from itertools import chain
from math import isfinite
from pathlib import Path

import duckdb
import numpy as np
import pyarrow.compute as pc

from manyarms.sql import statement
from manyarms.tasks.ingest.engine import connect, fetch_long, literal_path
from manyarms.tasks.ingest.readers.grid import FOOTER_ROWS, Row, header_position, read_grid
from manyarms.tasks.ingest.readers.part import Part, Wanted
from manyarms.tasks.ingest.readers.text import blocks, is_gzipped
from manyarms.tasks.study.settings import Source

PLAIN_NUMBER = r"-?(0|[1-9]\d{0,14})(\.\d+)?([eE]-\d+)?"
BLANKS = ("", "NA")


def read_regular(
    path: Path, delimiter: str, head: list[Row], source: Source, wanted: Wanted
) -> Part | None:
    """None if any line needs a closer look: then the file is read row by row, which says why."""
    header_line, cells = head[header_position(head, path.name, source, wanted)]
    header = [cell.strip() for cell in cells]
    lines, tail = _lines_and_tail(path)
    rows = lines - header_line
    if len(header) < 2 or lines < len(head) + 2 * FOOTER_ROWS:
        return None
    try:  # its two ends, read row by row, show a footer
        last = list(enumerate(csv.reader(tail, delimiter=delimiter), lines - len(tail) + 1))
    except csv.Error:
        return None
    if any(len(cells) != len(header) for line, cells in chain(head, last) if line > header_line):
        return None
    ends = read_grid(chain(head, last), path.name, "line", source, wanted)
    if ends.skipped:
        return None

    fields = ["first", *(f"field {j}" for j in range(1, len(header) - 1)), "last"]
    field_of = dict(zip(header, fields, strict=True))
    blanks = [each for each in BLANKS if each not in wanted.codes]
    arguments = {
        "path": literal_path(path),
        "columns": dict.fromkeys([*fields, "spare"], "VARCHAR"),
        "delimiter": delimiter,
        "skip": header_line,
        "compression": "gzip" if is_gzipped(path) else "none",
        "blanks": blanks,
    }
    has_points = source.decimal == "." or (source.decimal is None and delimiter == ",")
    likely = _likely_numbers(ends, source, wanted, blanks) if has_points else []
    for numbers in [likely, []] if likely else [[]]:
        texts = [name for name in ends.columns if name not in numbers]
        named = {"numbers": numbers, "texts": texts}
        named = {key: [field_of[x] for x in names] or ["spare"] for key, names in named.items()}
        with suppress(duckdb.Error), connect() as connection:
            connection.execute(statement("csv_session"))
            table = fetch_long(connection, "read_csv", arguments | named)
            if table.num_rows != rows or pc.any(pc.or_(table["ragged"], table["empty"])).as_py():
                return None
            columns = {name: table[field_of[name]] for name in ends.columns}
            if all(isfinite(pc.sum(columns[name]).as_py() or 0) for name in numbers):
                return replace(ends, columns=columns, lines=range(header_line + 1, lines + 1))
    return None


def _likely_numbers(ends: Part, source: Source, wanted: Wanted, blanks: list[str]) -> list[str]:
    """The columns that may be read as numbers, and whose first and last cells are plainly so."""
    header = list(ends.columns)
    spelled = Wanted([*wanted.spelled, *source.types]).among(header)
    pattern = f"^({'|'.join([PLAIN_NUMBER, *blanks])})$"
    return [
        name
        for name in Wanted(wanted.numbers).among(header)
        if name not in spelled
        and pc.all(pc.match_substring_regex(ends.columns[name], pattern)).as_py()
    ]


def _lines_and_tail(path: Path) -> tuple[int, list[str]]:
    """How many lines the file has, and the last of them."""
    count, before, last = 0, b"", b""
    for block in blocks(path):
        count += int(np.count_nonzero(np.frombuffer(block, np.uint8) == ord("\n")))
        before, last = last, block
    tail = (before + last).removesuffix(b"\n").rsplit(b"\n", FOOTER_ROWS)[1:]
    return count + (not last.endswith(b"\n")), [line.decode() for line in tail]
