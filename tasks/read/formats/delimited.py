"""CSV and TSV. Fields are read as text, unless all of a column's are plainly numbers."""

import csv
import io
import re
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import islice
from pathlib import Path

import duckdb

from manyarms.estimation.data.limits import LIMITS, check_limit
from manyarms.estimation.errors import ROUTINE, Caution, InputError, Message, public
from manyarms.sql import Sql, call, statement
from manyarms.sql.database import Database
from manyarms.tasks.read.formats.grid import (
    FOOTER_ROWS,
    HEAD_ROWS,
    Header,
    Row,
    delete_non_records,
    find_header,
    header_score,
)
from manyarms.tasks.read.formats.ragged import ragged, without_ragged_rows
from manyarms.tasks.read.formats.text import BLOCK, NOT_TEXT, TextFile, plain_text
from manyarms.tasks.read.names import Wanted
from manyarms.tasks.read.staged import LINE, StagedFile, literal_path, typed_fields
from manyarms.tasks.study.settings import Source

DELIMITERS = "\t;,|^"
DECLARED = re.compile(r'"?sep=(.)"?[,;\t]*\r?\n?', re.IGNORECASE)  # Excel's first line
PLAIN_NUMBER = re.compile(r"-?(0|[1-9]\d{0,14})(\.\d+)?([eE]-\d+)?|")
NEVER_NULL = "\x01\x02"
OPEN_QUOTE = (
    "{}: a quote is not closed where its field ends, or the file was cut short. Correct it."
)


def read(database: Database, path: Path, source: Source, wanted: Wanted) -> StagedFile:
    """Stage a text file, whose dialect and header are told from its first lines."""
    assert database.scratch is not None
    where = public(path.name)
    with plain_text(path, source.encoding, database.scratch) as text:
        lines = _first_lines(text, HEAD_ROWS + (source.header_row or 0), where)
        declared = DECLARED.fullmatch(lines[0]) if lines else None
        candidates = source.delimiter or (declared[1] if declared else DELIMITERS)
        lines = ["\n", *lines[1:]] if declared else lines
        delimiter = max(candidates, key=lambda each: _fitness(lines, each, wanted))
        header = find_header(database, _rows(lines, delimiter), where, source, wanted)
        places = header.places(wanted, Message("{}, line {}", where, header.line))
        database.make_room(len(places))
        reading = _Reading(database, text, where, delimiter, header, places, wanted)
        file = reading.quickly(reading.likely_numbers(lines, source)) or reading.carefully()
    file = without_ragged_rows(
        database, delete_non_records(database, file, header), header, wanted, text.is_ended
    )
    if text.encoding == "cp1252" and source.encoding is None:
        note = f"{where} was read as Windows-1252. Set encoding if its labels look wrong."
        file.notes.append(Caution(ROUTINE, note))
    return replace(file, prefers_point=delimiter == ",")


@dataclass
class _Reading:
    """One statement reads every file. Most need none of its care for line numbers and faults."""

    database: Database
    text: TextFile
    where: Message
    delimiter: str
    header: Header
    places: dict[str, int]
    wanted: Wanted
    is_from_r: bool = False

    def likely_numbers(self, lines: list[str], source: Source) -> list[int]:
        """Give the places of the columns that may be cast at once, and note if R wrote the file."""
        separator = re.escape(self.delimiter)
        has_bare_na = re.search(rf"(?m)(^|{separator})NA({separator}|\r?$)", "".join(lines))
        self.is_from_r = bool(has_bare_na) and lines[self.header.line - 1].startswith('"')
        if (source.decimal or ("." if self.delimiter == "," else ",")) != ".":
            return []
        names = list(self.places)
        spelled = Wanted([*self.wanted.spelled, *source.types]).among(names)
        places = [
            self.places[x] for x in Wanted(self.wanted.numbers).among(names) if x not in spelled
        ]
        rows = [cells for cells in self.header.sample if len(cells) >= len(self.header.names)]
        return [
            j for j in places if all(PLAIN_NUMBER.fullmatch(x[j].removesuffix("NA")) for x in rows)
        ]

    def quickly(self, numbers: list[int]) -> StagedFile | None:
        """Read in parallel. This serves if each line below the header is one row."""
        for cast in [numbers, []] if numbers else [[]]:
            with suppress(duckdb.Error):
                file = self._staged(self._read(cast, is_careful=False))
                finite = [call("nullif", call("isfinite", Sql(f"c{j}")), True) for j in cast]
                found = self.database.one("staging/known_counts", table=file.table, values=finite)
                is_regular = found.rows == self.text.filled_lines - self.header.last_line
                if is_regular and not any(found.known):
                    return replace(file, rows=found.rows)
                self.database.run("session/drop", table=file.table)
                if not is_regular:
                    break
        return None

    def carefully(self) -> StagedFile:
        """Read with one thread, name the first fault, and find the line of every row."""
        database = self.database
        table = self._read([], is_careful=True)
        for reject in database.rows("staging/first_reject"):
            raise self._refusal(reject.fault, reject.position, reject.text)
        numbered = database.table(
            "staging/number_lines",
            table=table,
            path=literal_path(self.text.path),
            header_end=self.header.last_line,
            longest=BLOCK,
        )
        database.run("session/drop", table=table)
        file = replace(self._staged(numbered), line=LINE)
        account = database.one("staging/line_account", table=numbered)
        if account.unread:
            raise InputError(OPEN_QUOTE, file.at(account.last + 1))
        for found in database.rows(
            "staging/swallowed_records", table=numbered, delimiter=self.delimiter
        ):
            raise InputError(
                "{}: a quote opens here and closes on line {}, so lines that look like records "
                "would be one value. Remove the stray quote.",
                file.at(found.line),
                found.last,
            )
        empty = self.text.filled_lines - self.header.last_line - account.lines
        rows = database.counts([statement("session/select", table=numbered)])[0]
        return replace(file, rows=rows, skipped={"no values at all": max(empty, 0)})

    def _read(self, numbers: list[int], is_careful: bool) -> Sql:
        """Read the file into a table of DuckDB's.

        R quotes all its text and writes a missing value as a bare NA, in rows of one width.
        """
        width, tail = len(self.header.names), self.text.tail.splitlines()[-FOOTER_ROWS:]
        widest = max(
            [
                width,
                *map(len, self.header.sample),
                *(x.count(self.delimiter.encode()) + 1 for x in tail),
            ]
        )
        return self.database.table(
            "staging/read_csv",
            path=literal_path(self.text.path),
            delimiter=self.delimiter,
            skip=self.header.position + 1,
            places=list(self.places.values()),
            width=width,
            room=width if self.is_from_r else widest + 1,
            null="NA" if self.is_from_r else NEVER_NULL,
            numbers=set(numbers),
            blanks=[each for each in ("", "NA") if each not in self.wanted.codes],
            is_careful=is_careful,
            longest=BLOCK,
        )

    def _staged(self, table: Sql) -> StagedFile:
        line = Sql(f"(rowid + {self.header.last_line + 1})")
        fields = typed_fields(self.database, table, self.places)
        return self.header.staged(self.where, table, line, fields, "line")

    def _refusal(self, fault: str, position: int, row: str) -> InputError:
        with self.text.path.open("rb") as file:
            blocks = (
                file.read(min(BLOCK, position - start)) for start in range(0, position, BLOCK)
            )
            line = 1 + sum(block.count(b"\n") for block in blocks)
        place = Message("{}, line {}", self.where, line + len(row) - len(row.lstrip("\n")))
        if fault.endswith("COLUMNS"):
            return ragged(place, len(_rows([row.strip()], self.delimiter)[0].cells), self.header)
        if fault == "INVALID ENCODING":
            return InputError(NOT_TEXT, self.where, Message(" at line {}", line))
        return InputError(OPEN_QUOTE, place)


def _first_lines(text: TextFile, count: int, where: Message) -> list[str]:
    with text.path.open("rb") as file:
        head = file.read(4 * BLOCK).decode("utf-8-sig", "replace")
    lines = list(islice(io.StringIO(head, newline="\n"), count))
    narrowest = min((max(map(line.count, DELIMITERS)) for line in lines[:3]), default=0)
    check_limit("columns", narrowest + 1, where)  # before any costly look at them
    return lines


def _rows(lines: list[str], delimiter: str) -> list[Row]:
    """Cut the first lines into fields. A fault in them is left for the reading to report."""
    csv.field_size_limit(LIMITS["bytes in a line"])
    reader, rows, last = csv.reader(lines, delimiter=delimiter, skipinitialspace=True), [], 0
    with suppress(csv.Error):
        for cells in reader:
            rows.append(Row(last + 1, last := reader.line_num, cells))
    return rows


def _fitness(lines: list[str], delimiter: str, wanted: Wanted) -> tuple[int, int, int]:
    """Score a delimiter. The right one shows the wanted names, and cuts most lines alike."""
    rows = [row.cells for row in _rows(lines, delimiter)]
    widths = Counter(len(cells) for cells in rows if len(cells) > 1)
    width, agreeing = widths.most_common(1)[0] if widths else (1, 0)
    return max((header_score(cells, wanted) for cells in rows), default=0), agreeing, width
