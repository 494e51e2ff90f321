"""Have DuckDB read a text file, if each line below its header is one whole record."""

import csv
from dataclasses import replace
from itertools import chain
from pathlib import Path

import duckdb
import numpy as np
import pyarrow.compute as pc

from manyarms.tasks.ingest.engine import connect, fetch, literal_path
from manyarms.tasks.ingest.readers.grid import FOOTER_ROWS, Row, header_position, read_grid
from manyarms.tasks.ingest.readers.part import Part, Wanted
from manyarms.tasks.ingest.readers.text import blocks, count_lines, is_gzipped
from manyarms.tasks.study.settings import Source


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
    arguments = {
        "path": literal_path(path),
        "columns": dict.fromkeys([*fields, "spare"], "VARCHAR"),
        "wanted": [field_of[name] for name in ends.columns] or ["first"],
        "delimiter": delimiter,
        "skip": header_line,
        "compression": "gzip" if is_gzipped(path) else "none",
    }
    try:
        with connect() as connection:
            table = fetch(connection, "read_csv", arguments)
    except duckdb.Error:
        return None
    if table.num_rows != rows or pc.any(pc.or_(table["ragged"], table["empty"])).as_py():
        return None
    columns = {name: table[field_of[name]] for name in ends.columns}
    return replace(ends, columns=columns, lines=np.arange(header_line + 1, lines + 1))


def _lines_and_tail(path: Path) -> tuple[int, list[str]]:
    """How many lines the file has, and the last of them."""
    count, before, last = 0, b"", b""
    for block in blocks(path):
        count += count_lines(block)
        before, last = last, block
    tail = (before + last).removesuffix(b"\n").rsplit(b"\n", FOOTER_ROWS)[1:]
    return count + (not last.endswith(b"\n")), [line.decode() for line in tail]
