"""A source's parts seen as one table."""

from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace

import pyarrow as pa

from manyarms.estimation.data.columns import as_text
from manyarms.estimation.errors import InputError, did_you_mean
from manyarms.tasks.ingest.columns.cells import TEXT, Cells, Column, stacked
from manyarms.tasks.ingest.ledger import SourceAccount
from manyarms.tasks.ingest.readers import read_source
from manyarms.tasks.ingest.readers.numbers import looks_numeric
from manyarms.tasks.ingest.readers.part import Part, Wanted, find_columns, fold
from manyarms.tasks.ingest.readers.value_labels import relabelled
from manyarms.tasks.study.settings import MissingValues, Source, TypeName


@dataclass(frozen=True)
class SourceTable:
    name: str
    parts: list[Part]
    missing_values: MissingValues
    notes: list[str]
    decimal: str | None = "."
    types: Mapping[str, TypeName] = field(default_factory=dict)

    @classmethod
    def read(
        cls, name: str, source: Source, wanted: Wanted, missing: MissingValues, notes: list[str]
    ) -> "SourceTable":
        lists = missing.values() if isinstance(missing, dict) else [missing]
        wanted = replace(wanted, codes=[as_text(code) for codes in lists for code in codes])
        parts = read_source(name, source, wanted)
        notes.extend(note for part in parts for note in part.notes)
        table = cls(name, parts, missing, notes, source.decimal, source.types)
        check_mentioned("types", list(source.types), table.header)
        return table

    @property
    def where(self) -> str:
        return self.parts[0].where if len(self.parts) == 1 else f"source {self.name}"

    @property
    def header(self) -> list[str]:
        """Every part's columns, as the first part to have each spells it."""
        header = list(dict.fromkeys(self.parts[0].header))
        for part in self.parts[1:]:
            known = set(map(fold, header))
            header += [name for name in dict.fromkeys(part.header) if fold(name) not in known]
        return header

    def account(self) -> SourceAccount:
        return SourceAccount(
            name=self.name,
            files=[part.where for part in self.parts],
            rows=sum(len(part.lines) for part in self.parts),
            skipped=dict(sum((Counter(part.skipped) for part in self.parts), Counter())),
        )

    def column(self, name: str, names_things: bool) -> Column:
        codes, spared = self._codes(name, names_things)
        cells = []
        for part in self.parts:
            found = [name] if name in part.columns else find_columns(name, part.header, part.where)
            if not found:
                raise no_column(part.where, name, part.header)
            if fault := part.faults.get(found[0]):
                raise InputError(f'{part.where}: column "{found[0]}" {fault}. Correct it.')
            cells.append(Cells(part, found[0], codes, spared, self.decimal, self.notes))
        if names_things and (doubt := relabelled(self.parts, name)):
            self.notes.append(f'{self.where}, column "{name}": {doubt}')
        declared = [kind for key, kind in self.types.items() if Wanted([key]).among([name])]
        return Column(name, cells, declared[0] if declared else None)

    def others(self, used: Collection[str]) -> dict[str, pa.ChunkedArray]:
        """As text, the columns that were read from every part and that the study does not use."""
        parts = [{fold(name): x for name, x in part.columns.items()} for part in self.parts]
        others, taken = {}, set(map(fold, used))
        for name in self.parts[0].columns:
            if fold(name) not in taken:
                with suppress(KeyError, pa.ArrowException):
                    others[name] = stacked([part[fold(name)].cast(TEXT) for part in parts])
        return others

    def _codes(self, name: str, names_things: bool) -> tuple[tuple[str, ...], tuple[str, ...]]:
        """The missing values that apply, and those that do not: 999 may be a school's number."""
        given = self.missing_values
        if isinstance(given, dict):
            own = [codes for key, codes in given.items() if Wanted([key]).among([name])]
            return tuple(as_text(code) for codes in own for code in codes), ()
        codes = [as_text(code) for code in given]
        spared = [c for c in codes if names_things and looks_numeric(c) and not c.startswith("-")]
        return tuple(code for code in codes if code not in spared), tuple(spared)


def check_mentioned(setting: str, names: Sequence[str], header: Sequence[str]) -> None:
    for name in names:
        if not Wanted([name]).among(header):
            hint = did_you_mean(name, header)
            raise InputError(f'{setting} names "{name}", which is not a column.{hint}')


def no_column(where: str, name: str, header: Sequence[str]) -> InputError:
    """If the header row is missing, the names are a record's values, so they count as private."""
    listed = ", ".join(repr(each[:40])[1:-1] for each in header[:12])
    listed += ", ..." * (len(header) > 12)
    hint = did_you_mean(name, header)
    if hint:
        return InputError(f'{where} has no column "{name}".{hint}')
    return InputError(f'{where} has no column "{name}". Its columns are: {listed}.', [listed])
