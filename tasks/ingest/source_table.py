"""A source's parts seen as one table."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import pyarrow as pa

from manyarms.estimation.data.columns import as_text
from manyarms.estimation.errors import InputError, did_you_mean
from manyarms.tasks.ingest.columns.cells import TEXT, Cells, among
from manyarms.tasks.ingest.ledger import SourceAccount
from manyarms.tasks.ingest.readers import read_source
from manyarms.tasks.ingest.readers.numbers import looks_numeric
from manyarms.tasks.ingest.readers.part import Part, Wanted, find_columns, fold
from manyarms.tasks.study.settings import Study

FILE_COLUMN = "source_file"


@dataclass(frozen=True)
class SourceTable:
    name: str
    parts: list[Part]
    study: Study
    notes: list[str]
    decimal: str | None = "."

    @classmethod
    def read(cls, name: str, study: Study, wanted: Wanted, notes: list[str]) -> "SourceTable":
        source = study.sources[name]
        parts = read_source(name, source, wanted)
        if source.path and set("*?") & set(Path(source.path).as_posix()):
            parts = [_with_file_name(part) for part in parts]
        notes.extend(note for part in parts for note in part.notes)
        return cls(name, parts, study, notes, source.decimal)

    @property
    def where(self) -> str:
        return self.parts[0].where if len(self.parts) == 1 else f"source {self.name}"

    @property
    def header(self) -> list[str]:
        """Every part's columns, as the first part to have each spells it."""
        header = list(self.parts[0].header)
        for part in self.parts[1:]:
            known = set(map(fold, header))
            header += [name for name in part.header if fold(name) not in known]
        return header

    def account(self) -> SourceAccount:
        return SourceAccount(
            name=self.name,
            files=[part.where for part in self.parts],
            rows=sum(len(part.lines) for part in self.parts),
            skipped=dict(sum((Counter(part.skipped) for part in self.parts), Counter())),
        )

    def column(self, name: str, labels: bool) -> list[Cells]:
        """The column in every part. `labels` says that its values name things."""
        codes, unused = self._codes(name, labels)
        column = []
        for part in self.parts:
            if not (found := find_columns(name, part.header, part.where)):
                raise no_column(part.where, name, part.header)
            cells = Cells(part, found[0], codes, self.decimal, self.notes)
            if unused and (kept := among(cells.text, unused).sum()):
                cells.note(
                    f"{kept:,} labels are also in missing_values, and were kept as labels. To "
                    "make them missing, give missing_values column by column."
                )
            column.append(cells)
        return column

    def _codes(self, name: str, labels: bool) -> tuple[list[str], list[str]]:
        """The missing values that apply, and those that do not: 999 may be a school's number."""
        given = self.study.missing_values
        if isinstance(given, dict):
            own = [codes for key, codes in given.items() if Wanted([key]).among([name])]
            return [as_text(code) for codes in own for code in codes], []
        codes = [as_text(code) for code in given]
        unused = [c for c in codes if labels and looks_numeric(c) and not c.startswith("-")]
        return [code for code in codes if code not in unused], unused


def no_column(where: str, name: str, header: Sequence[str]) -> InputError:
    """If the header row is missing, the names are a record's values, so they count as private."""
    listed = ", ".join(repr(each[:40])[1:-1] for each in header[:12])
    listed += ", ..." * (len(header) > 12)
    hint = did_you_mean(name, header)
    if hint:
        return InputError(f'{where} has no column "{name}".{hint}')
    return InputError(f'{where} has no column "{name}". Its columns are: {listed}.', [listed])


def _with_file_name(part: Part) -> Part:
    if FILE_COLUMN in part.header:
        return part
    names = pa.chunked_array([pa.repeat(pa.scalar(part.where, TEXT), len(part.lines))])
    columns = part.columns | {FILE_COLUMN: names}
    return replace(part, header=[*part.header, FILE_COLUMN], columns=columns)
