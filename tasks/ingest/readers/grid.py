"""Find the table in rows of cells: below any title, above any footer, without empty rows."""

import logging
import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from itertools import chain, islice

import numpy as np
import pyarrow as pa

from manyarms.estimation.errors import InputError
from manyarms.tasks.ingest.notes import routine
from manyarms.tasks.ingest.readers.numbers import decimal_mark_of, looks_numeric
from manyarms.tasks.ingest.readers.part import Part, Wanted
from manyarms.tasks.ingest.readers.short_rows import misplaced
from manyarms.tasks.ingest.shelf import shelved
from manyarms.tasks.study.settings import Source

Row = tuple[int, list[str]]  # line number, cells

HEAD_ROWS = 200  # searched for the header
FOOTER_ROWS = 50
BATCH_CELLS = 200_000
MARK_CELLS = 20_000  # searched for the decimal mark
PROGRESS_ROWS = 1_000_000
# In any column, and then in the first alone. "All Saints" is a school.
TOTAL = (
    r"(?i)((grand|overall|sub|state|national|district) ?)?totals?( ?\(.*\)| for .*)?:?|all( the)? "
    r"(\w+ )?(schools|hospitals|districts|sites|providers|facilities|teachers|classes|regions|"
    r"counties|trusts|practices|pupils|students|patients|units|wards|clinics|centres|centers)"
)
SUMMARY = re.compile(
    r"((grand|overall) )?(sum|summe|gesamt|totaal|average|mean|overall)( ?\(.*\))?:?", re.I
)
REMARK = re.compile(
    r"(sources?|notes?|generated|exported|printed|end of)\b|[*#©\x1a]|```|\(\d+ rows?", re.I
)

log = logging.getLogger(__name__)


def read_grid(
    rows: Iterator[Row],
    where: str,
    line_word: str,
    source: Source,
    wanted: Wanted,
    is_ended: Callable[[], bool] = lambda: True,
) -> Part:
    head = list(islice(rows, HEAD_ROWS + (source.header_row or 0)))
    top = header_position(head, where, source, wanted)
    header_line, header = head[top][0], [cell.strip() for cell in head[top][1]]
    names = wanted.to_read(header, f"{where}, {line_word} {header_line}")
    sample = [cells for _, cells in head[top + 1 :] if _filled(cells)]
    body = _Body(header, sample, f"{where}, {line_word}", wanted.codes)

    position = {name: j for j, name in enumerate(header)}
    chunks: dict[str, list[pa.Array]] = {name: [] for name in names}
    lines, count = [np.empty(0, int)], 0
    for batch in filter(None, body.batches(chain(head[top + 1 :], rows))):
        numbers, records = zip(*batch, strict=True)
        lines.append(np.array(numbers))
        columns = list(zip(*records, strict=False))
        for name in names:
            cells = pa.record_batch([pa.array(columns[position[name]], pa.large_string())], ["x"])
            chunks[name] += shelved([cells], cells.schema)["x"].chunks
        if (count := count + len(batch)) % PROGRESS_ROWS < len(batch):
            log.info("  %s: %d million rows read", where, count // PROGRESS_ROWS)

    body.check_end(int(lines[-1][-1]) if count else 0, is_ended)

    notes: list[str] = []
    if any(_filled(cells) for _, cells in head[:top]):
        notes.append(
            routine(f"{where}: the column names were taken from {line_word} {header_line}.")
        )
    if footers := body.skipped["a footer or total"]:
        notes.append(
            routine(f"{where}: the footer or total at the end was set aside (rows: {footers}).")
        )
    if body.short:
        notes.append(
            f"{where}: {len(body.short):,} rows have fewer fields than the header, from "
            f"{line_word} {min(body.short)} on. Their last fields were read as empty."
        )
    if body.doubtful:
        body.skipped["a field too few"] = len(body.doubtful)
        notes.append(
            f"{where}, {line_word} {body.doubtful[0]}: a field is missing, so the values may have "
            f"shifted. Such rows were set aside (rows: {len(body.doubtful):,})."
        )
    return Part(
        where=where,
        header=[name for name in header if name],
        columns={name: pa.chunked_array(chunks[name], pa.large_string()) for name in names},
        lines=np.concatenate(lines),
        line_word=line_word,
        typed_by_hand=True,
        decimal=decimal_mark_of(islice(chain.from_iterable(sample), MARK_CELLS)),
        prefers_point=False,
        skipped=dict(+body.skipped),
        notes=notes,
    )


def header_score(cells: Sequence[str], wanted: Wanted) -> int:
    return len(wanted.among(list({cell.strip() for cell in cells})))


def _filled(cells: Sequence[str]) -> int:
    return sum(bool(cell.strip()) for cell in cells)


def header_position(head: list[Row], where: str, source: Source, wanted: Wanted) -> int:
    """The first row that has the most wanted names; failing that, the first full row of text."""
    filled = [_filled(cells) for _, cells in head]
    if not any(filled):
        raise InputError(f"{where} is empty. Export it again.")
    if source.header_row is not None:
        for position, (line, _) in enumerate(head):
            if line == source.header_row and filled[position]:
                return position
        raise InputError(f"{where} has nothing at header_row {source.header_row}. Correct it.")
    usual = np.median([count for count in filled if count])
    wide = [position for position, count in enumerate(filled) if count > usual / 2]
    scores = [header_score(head[position][1], wanted) for position in wide]
    if max(scores) > 1 or (max(scores) and not wanted.everything):
        return wide[scores.index(max(scores))]
    full = [position for position in wide if filled[position] >= usual - 1]
    texts = (position for position in full if not any(map(looks_numeric, head[position][1])))
    return next(texts, full[0])


class _Body:
    """The rows below a header. Each is a record, is counted as skipped, or is refused."""

    def __init__(
        self, header: list[str], sample: list[list[str]], where: str, codes: Sequence[str]
    ) -> None:
        self.named = max(j for j, name in enumerate(header) if name) + 1
        self.width = len(header)
        # Some programs end every record with a separator, but not the header, or the reverse.
        usual = Counter(map(len, sample)).most_common(1)[0][0] if sample else self.width
        spare = usual > self.width and any(_filled(cells[self.width :]) for cells in sample)
        self.usual = usual if usual >= self.named and not spare else self.width
        self.where, self.codes = where, codes
        self.short: dict[
            int, int
        ] = {}  # line -> its fields, where the empty last ones are left out
        self.skipped: Counter[str] = Counter()
        self.doubtful: list[int] = []  # lines whose values may have shifted

    def batches(self, rows: Iterator[Row]) -> Iterator[list[Row]]:
        size = max(BATCH_CELLS // self.width, 4 * FOOTER_ROWS)
        held: list[Row] = []
        while fresh := list(islice(rows, size)):
            kept = [row for row in fresh if (row[1] and row[1][0].strip()) or _filled(row[1])]
            self.skipped["no values at all"] += len(fresh) - len(kept)
            held += kept
            if len(held) > 2 * size:
                yield self._checked(held[:size])
                held = held[size:]
        footers = self._footer_rows(held)
        self.skipped["a footer or total"] = footers
        if len(held) > footers:
            yield self._checked(held[: len(held) - footers])

    def _checked(self, batch: list[Row]) -> list[Row]:
        width = self.width
        if short := [row for row in batch if 1 < len(row[1]) < self.named]:
            whole = [cells[: self.named] for _, cells in batch if len(cells) >= self.named]
            if (odd := misplaced([cells for _, cells in short], whole, self.codes)) is not None:
                raise self._ragged(short[odd][0], len(short[odd][1]))
            for line, cells in short:
                self.short[line] = len(cells)
                cells += [""] * (width - len(cells))
        return [row for row in batch if len(row[1]) == width or self._is_sound(*row)]

    def check_end(self, last: int, is_ended: Callable[[], bool]) -> None:
        """A short last row is how a file looks that was cut short, unless it is one of several."""
        if last in self.short and (len(self.short) == 1 or not is_ended()):
            raise self._ragged(last, self.short[last])

    def _is_sound(self, line: int, cells: list[str]) -> bool:
        """For a row that is not as wide as the header."""
        if len(cells) == self.usual and not _filled(cells[self.width :]):
            return True
        if self.named <= len(cells) < self.width:
            # It lacks one of the empty fields at the end, or a value whose place they have taken.
            if cells[self.named - 1].strip():
                return True
            self.doubtful.append(line)
            return False
        raise self._ragged(line, len(cells))

    def _ragged(self, line: int, fields: int) -> InputError:
        cause = "a separator inside a value needs quotes round the value"
        if fields < self.width:
            cause = "the row is incomplete or the file was cut short"
        return InputError(
            f"{self.where} {line}: {fields} fields, where the header has {self.width}. "
            f"Correct it: {cause}."
        )

    def _footer_rows(self, last: list[Row]) -> int:
        count = 0
        while count < min(FOOTER_ROWS, len(last) - 1):
            if not self._is_footer(last[-1 - count], last[: -1 - count]):
                break
            count += 1
        return count

    def _is_footer(self, row: Row, above: list[Row]) -> bool:
        line, cells = row
        column, first = next((j, cell.strip()) for j, cell in enumerate(cells) if cell.strip())
        earlier = [other[column].strip() for _, other in above if len(other) > column]
        for j, cell in enumerate(cells):
            if re.fullmatch(TOTAL, cell.strip()):
                return not any(other[j : j + 1] == [cell] for _, other in above)
        if SUMMARY.fullmatch(first) or (REMARK.match(first) and ":" in first):
            return first not in earlier
        if any(label.startswith(first) for label in earlier):
            return False  # a label that records use, whole or cut short
        if _filled(cells) > self.named / 2 and len(cells) >= self.named:
            return False
        set_apart = line > above[-1][0] + 1 and not looks_numeric(first)
        return set_apart or bool(REMARK.match(first)) or (_filled(cells) == 1 and " " in first)
