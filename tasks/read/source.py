"""A source's staged files, seen as one table."""

import re
from collections import Counter, defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace

from manyarms.estimation.data.columns import as_text
from manyarms.estimation.errors import Caution, InputError, Message, did_you_mean, listed, public
from manyarms.sql import Sql, cast, statement
from manyarms.sql.database import Database
from manyarms.tasks.read.columns.cells import Column, RawColumn
from manyarms.tasks.read.formats import read_source
from manyarms.tasks.read.formats.value_labels import are_labelled_unalike
from manyarms.tasks.read.names import Wanted, find_columns, fold
from manyarms.tasks.read.staged import StagedFile
from manyarms.tasks.study.settings import MissingValues, Source, TypeName

LINES_OF_A_FILE = 2**40  # a row's id is its file's place times this, plus its line


@dataclass(frozen=True)
class SourceTable:
    """The files of one source, with the settings by which they are read."""

    database: Database
    name: str
    files: list[StagedFile]
    missing_values: MissingValues
    notes: list[Caution]  # the study's, which every reading adds to
    decimal: str | None = "."
    types: Mapping[str, TypeName] = field(default_factory=dict)

    @classmethod
    def read(
        cls,
        database: Database,
        name: str,
        source: Source,
        wanted: Wanted,
        missing: MissingValues,
        notes: list[Caution],
    ) -> "SourceTable":
        """Stage a source."""
        lists = missing.values() if isinstance(missing, dict) else [missing]
        wanted = replace(wanted, codes=[as_text(code) for codes in lists for code in codes])
        files = read_source(database, name, source, wanted)
        notes.extend(note for file in files for note in file.notes)
        table = cls(database, name, files, missing, notes, source.decimal, source.types)
        check_mentioned("types", list(source.types), table.header)
        return table

    @property
    def where(self) -> Message:
        """How messages name it."""
        return self.files[0].where if len(self.files) == 1 else public(f"source {self.name}")

    @property
    def header(self) -> list[str]:
        """The columns of all the files, each as the first file to have it spells it."""
        header = list(dict.fromkeys(self.files[0].header))
        for file in self.files[1:]:
            known = set(map(fold, header))
            header += [name for name in dict.fromkeys(file.header) if fold(name) not in known]
        return header

    @property
    def rows(self) -> int:
        """The number of its records."""
        return sum(file.rows for file in self.files)

    @property
    def row_ids(self) -> list[Sql]:
        """The expression, for each file, that tells a row's file and line in one number."""
        return [Sql(f"{j * LINES_OF_A_FILE}::BIGINT + {x.line}") for j, x in enumerate(self.files)]

    @property
    def left_out(self) -> dict[str, list[int]]:
        """The ids of the rows that are no records, by reason."""
        rows: dict[str, list[int]] = defaultdict(list)
        for j, file in enumerate(self.files):
            for reason, lines in file.left_out.items():
                rows[reason] += [j * LINES_OF_A_FILE + line for line in lines]
        return dict(rows)

    @property
    def skipped(self) -> dict[str, int]:
        """The number of lines that are no records, by reason."""
        listed = Counter({reason: len(rows) for reason, rows in self.left_out.items()})
        return dict(sum((Counter(file.skipped) for file in self.files), listed))

    def stack(self, columns: Mapping[Sql, Sequence[Sql]]) -> Sql:
        """Write the statement that stacks the files.

        Each column has an expression for each file.
        """
        selects = [
            statement(
                "session/project", table=file.table, columns={x: columns[x][j] for x in columns}
            )
            for j, file in enumerate(self.files)
        ]
        return statement("session/stack", selects=selects)

    def column(self, name: str, names_things: bool) -> Column:
        """Find a column in every file."""
        codes, spared = self._codes(name, names_things)
        cells = []
        for file in self.files:
            found = [name] if name in file.fields else find_columns(name, file.header, file.where)
            if not found:
                raise no_column(file.where, name, file.header)
            own = file.fields[found[0]]
            cells.append(
                RawColumn(
                    self.database, file, found[0], own, codes, spared, self.decimal, self.notes
                )
            )
        if names_things and are_labelled_unalike([each.field for each in cells]):
            text = (
                f'{self.where}, column "{name}": its files do not give every code the same value '
                "label, so one code may be taken for two things. Label them alike."
            )
            self.notes.append(Caution("value_labels", text, name))
        declared = [kind for key, kind in self.types.items() if Wanted([key]).among([name])]
        return Column(name, cells, declared[0] if declared else None)

    def others(self, used: Collection[str]) -> dict[str, list[Sql]]:
        """Give the other columns that every file has, as they are stored or else as text."""
        files = [{fold(name): x for name, x in file.fields.items()} for file in self.files]
        others, taken = {}, set(map(fold, used))
        for name in self.files[0].fields:
            if fold(name) not in taken and all(fold(name) in file for file in files):
                fields = [file[fold(name)] for file in files]
                kind = fields[0].type if len({x.type for x in fields}) == 1 else "VARCHAR"
                others[name] = [cast(each.value, kind) for each in fields]
        return others

    def copied_files(self) -> Iterator[Caution]:
        """Find files that hold the same rows."""
        sizes = Counter(file.rows for file in self.files)
        files = {
            j: (
                x.table,
                [x.fields[name].value for name in sorted(set(x.fields) - x.added, key=fold)],
            )
            for j, x in enumerate(self.files)
            if sizes[x.rows] > 1
        }
        for found in self.database.rows("checks/copied_files", files=files) if files else ():
            text = (
                f"{listed(sorted(self.files[j].where for j in found.places))} hold the same rows. "
                "If "
                "one is a copy, they are counted twice: remove it, or narrow the path of source "
                f"{self.name}."
            )
            yield Caution("copied_files", text)

    def _codes(self, name: str, names_things: bool) -> tuple[tuple[str, ...], tuple[str, ...]]:
        """Give the missing values that apply to a column, and those that are spared.

        999 may be a school's number.
        """
        given = self.missing_values
        if isinstance(given, dict):
            own = [codes for key, codes in given.items() if Wanted([key]).among([name])]
            return tuple(as_text(code) for codes in own for code in codes), ()
        codes = [as_text(code) for code in given]
        spared = [code for code in codes if names_things and re.fullmatch(r"\d[\d.,]*", code)]
        return tuple(code for code in codes if code not in spared), tuple(spared)


def check_mentioned(setting: str, names: Sequence[str], header: Sequence[str]) -> None:
    """Refuse a setting that names a column which is not there."""
    for name in names:
        if not Wanted([name]).among(header):
            hint = did_you_mean(name, header)
            raise InputError('{} names "{}", which is not a column.{}', public(setting), name, hint)


def no_column(where: Message, name: str, header: Sequence[str]) -> InputError:
    """Describe a missing column. If the header row is missing, the others are a record's values."""
    shown = ", ".join(repr(each[:40])[1:-1] for each in header[:12]) + (
        ", ..." if header[12:] else ""
    )
    hint = did_you_mean(name, header) or Message(" Its columns are: {}.", shown)
    return InputError('{} has no column "{}".{}', where, name, hint)
