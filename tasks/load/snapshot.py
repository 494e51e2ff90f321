"""A study's records as they are kept in the warehouse: a DuckDB file that is only ever read."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from manyarms.estimation.screening.records import DIGEST, Records
from manyarms.sql import identifier
from manyarms.sql.database import Database
from manyarms.tasks.load.ledger import Ledger
from manyarms.tasks.workspace import migrations


@dataclass(frozen=True)
class Snapshot:
    """One set of records, and the reading of the sources that gave them."""

    path: Path
    digests: dict[str, str]  # file -> SHA-256
    reused: bool
    reading: Path | None = None  # this reading's ledger; else the snapshot's own serves

    @property
    def data_digest(self) -> str:
        """The digest of the records, whatever their order."""
        return self.path.stem

    @property
    def lines(self) -> Path | None:
        """The file that says where each row stands in the sources, if it is kept."""
        lines = self.reading and self.reading.with_suffix(".lines")
        return lines if lines and lines.exists() else None

    def ledger(self) -> Ledger:
        """Read the account of this reading."""
        if self.reading:
            return _ledger(self.reading.read_text("utf-8"))
        with self._attached(None) as database:
            return _ledger(database.one("marts/snapshot_tables").ledger)

    @contextmanager
    def records(self, scratch: Path | None) -> Iterator[Records]:
        """Open the records.

        DuckDB renames columns that differ only in case, so they go by place.
        """
        with self._attached(scratch) as database:
            stored = database.one("marts/snapshot_tables")
            view = database.view(migrations.records_statement(stored.tables))
            names = [*_ledger(stored.ledger).columns, DIGEST]
            database.make_room(len(names))
            columns = dict(zip(names, map(identifier, database.types(view)), strict=False))
            yield Records(database, view, columns, declared=frozenset(self.ledger().declared))

    @contextmanager
    def _attached(self, scratch: Path | None) -> Iterator[Database]:
        with Database(scratch) as database:
            database.run("session/attach", path=str(self.path), is_read_only=True)
            yield database


def _ledger(text: str) -> Ledger:
    return Ledger.model_validate(migrations.ledger(text))
