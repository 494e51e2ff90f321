"""Find the table in a text file or a sheet, between any title and any footer."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import chain, islice
from statistics import median
from types import SimpleNamespace
from typing import NamedTuple

import pyarrow as pa

from manyarms.estimation.errors import ROUTINE, Caution, InputError, Message
from manyarms.sql import Sql, statement
from manyarms.sql.database import Database
from manyarms.tasks.read.names import Wanted
from manyarms.tasks.read.staged import Field, StagedFile
from manyarms.tasks.study.settings import Source

HEAD_ROWS = 200  # searched for the header
FOOTER_ROWS = 50
MARK_CELLS = 20_000  # searched for numbers, and for their decimal mark
SUMMARY = re.compile(r"((grand|overall) )?(sum|summe|average|mean)( ?\(.*\))?:?", re.I)
REMARK = re.compile(
    r"(sources?|notes?|generated|exported|printed|end of)\b|[*#©\x1a]|```|\(\d+ rows?", re.I
)


class Row(NamedTuple):
    """One of a file's first rows."""

    line: int
    last_line: int
    cells: list[str]


@dataclass(frozen=True)
class Header:
    """The row of column names, and what the rows round it show."""

    position: int  # among the first rows
    line: int
    last_line: int
    names: list[str]
    sample: list[list[str]]  # the first rows below it
    decimal: str | None  # the mark that their numbers show
    has_title: bool

    @property
    def named(self) -> int:
        """The number of columns up to the last that has a name."""
        return max(place for place, name in enumerate(self.names) if name) + 1

    def places(self, wanted: Wanted, where: Message) -> dict[str, int]:
        """Give the place of each column that is to be read."""
        place = {name: j for j, name in enumerate(self.names)}
        return {name: place[name] for name in wanted.to_read(self.names, where)}

    def staged(
        self, where: Message, table: Sql, line: Sql, fields: dict[str, Field], word: str
    ) -> StagedFile:
        """Describe the table that holds the rows below it, which are yet to be counted."""
        text = f"{where}: the column names were taken from {word} {self.line}."
        return StagedFile(
            where,
            table,
            line,
            rows=0,
            header=[name for name in self.names if name],
            fields=fields,
            line_word=word,
            typed_by_hand=True,
            decimal=self.decimal,
            prefers_point=False,
            notes=[Caution(ROUTINE, text)] if self.has_title else [],
        )


def header_score(cells: Sequence[str], wanted: Wanted) -> int:
    """Count the wanted names among a row's cells."""
    return len(wanted.among(list({cell.strip() for cell in cells})))


def find_header(
    database: Database, head: list[Row], where: Message, source: Source, wanted: Wanted
) -> Header:
    """Take the first row with the most wanted names, or else the first full row of text."""
    filled = [_filled(row.cells) for row in head]
    if not any(filled):
        raise InputError("{} is empty. Export it again.", where)
    numbers = _numbers_among(database, chain.from_iterable(row.cells for row in head))
    if source.header_row is not None:
        given = [j for j, row in enumerate(head) if row.line == source.header_row and filled[j]]
        if not given:
            raise InputError(
                "{} has nothing at header_row {}. Correct it.", where, source.header_row
            )
        top = given[0]
    else:
        usual = median(count for count in filled if count)
        wide = [j for j, count in enumerate(filled) if count > usual / 2]
        scores = [header_score(head[j].cells, wanted) for j in wide]
        full = [j for j in wide if filled[j] >= usual - 1]
        top = next((j for j in full if not numbers.keys() & head[j].cells), full[0])
        if max(scores) > 1 or (max(scores) and not wanted.everything):
            top = wide[scores.index(max(scores))]
    sample = [row.cells for row in head[top + 1 :] if _filled(row.cells)]
    names = [cell.strip() for cell in head[top].cells]
    decimal = _sole_mark(numbers.get(cell) for cells in sample for cell in cells)
    return Header(
        top, head[top].line, head[top].last_line, names, sample, decimal, any(filled[:top])
    )


def decimal_mark(database: Database, rows: Iterable[list[str]]) -> str | None:
    """Give the mark with which alone some cells can be read, if none needs the other."""
    return _sole_mark(_numbers_among(database, chain.from_iterable(rows)).values())


def _sole_mark(marks: Iterable[str | None]) -> str | None:
    found = set(filter(None, marks))
    return found.pop() if len(found) == 1 else None


def delete_non_records(database: Database, file: StagedFile, header: Header) -> StagedFile:
    """Delete the empty rows, the repeated headers and the footer, and count them."""
    texts = {each.value: name for name, each in file.fields.items() if each.type == "VARCHAR"}
    numbers = [each.value for each in file.fields.values() if each.type != "VARCHAR"]
    skipped, rows = Counter(file.skipped), file.rows
    for reason, are_names in (("no values at all", False), ("the column names again", True)):
        if not are_names or (len(texts) > 1 and not numbers):
            blanks = {
                "table": file.table,
                "texts": texts,
                "numbers": numbers,
                "are_names": are_names,
            }
            deleted = database.one("staging/delete_non_records", **blanks).Count
            skipped[reason] += deleted
            rows -= deleted
    file = replace(file, rows=rows, skipped=dict(+skipped))
    if not (lines := _footer_lines(database, file, header)):
        return file
    text = f"{file.where}: the footer or total at the end was set aside (rows: {len(lines)})."
    return without_lines(database, file, "a footer or total", lines, Caution(ROUTINE, text))


def without_lines(
    database: Database, file: StagedFile, reason: str, lines: list[int], note: Caution
) -> StagedFile:
    """Delete some rows, and remember their lines."""
    database.run("staging/delete_lines", table=file.table, line=file.line, lines=lines)
    left_out = file.left_out | {reason: lines}
    return replace(file, rows=file.rows - len(lines), left_out=left_out, notes=[*file.notes, note])


def _filled(cells: Sequence[str]) -> int:
    return sum(bool(cell.strip()) for cell in cells)


def _numbers_among(database: Database, cells: Iterable[str]) -> dict[str, str]:
    """Give each cell that is a number, with its decimal mark if only one fits it."""
    texts = pa.array(set(islice(cells, MARK_CELLS)), pa.string())
    found = database.rows("staging/number_marks", cells=database.lend(pa.table({"text": texts})))
    return {
        x.text: "" if x.fits_point == x.fits_comma else "." if x.fits_point else "," for x in found
    }


def _footer_lines(database: Database, file: StagedFile, header: Header) -> list[int]:
    columns = [each.value for each in file.fields.values()]
    rows = database.rows(
        "staging/last_rows", table=file.table, line=file.line, columns=columns, count=HEAD_ROWS
    )
    lines: list[int] = []
    while len(lines) < FOOTER_ROWS and len(rows) > 1:
        if not _is_footer(database, last := rows.pop(), rows, header.named):
            break
        lines.append(last.line)
    return sorted(lines)


def _is_footer(
    database: Database, row: SimpleNamespace, above: list[SimpleNamespace], named: int
) -> bool:
    """Say whether a row at the end is a footer.

    A total that could pass for a record is left to the screening, which looks at its sums.
    """
    column, first = next((j, cell) for j, cell in enumerate(row.cells) if cell)
    earlier = [other.cells[column] for other in above]
    if any(label.startswith(first) for label in earlier):
        return False  # a label that records use, whole or cut short
    if SUMMARY.fullmatch(first) or (REMARK.match(first) and ":" in first):
        return True
    numbers = _numbers_among(database, [first, *earlier])
    is_full = _filled(row.cells) > len(row.cells) / 2 and row.fields >= named
    is_among_numbers = 2 * sum(label in numbers for label in earlier) > len(earlier)
    if first not in numbers and (is_among_numbers or not is_full) and _is_total(database, first):
        return True
    is_set_apart = row.line > above[-1].line + 1 and first not in numbers
    is_remark = REMARK.match(first) or (_filled(row.cells) == 1 and " " in first)
    return not is_full and bool(is_set_apart or is_remark)


def _is_total(database: Database, label: str) -> bool:
    labels = statement("staging/one_label", label=label)
    return any(
        each.is_clear for each in database.rows("checks/total_words", labels=Sql(f"({labels})"))
    )
