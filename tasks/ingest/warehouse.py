"""Snapshots of analysis tables in DuckDB: written once under another name, then only read.

A snapshot is named by its records, in any order. Beside it lies the ledger of each reading of the
sources that gave those records, named by the files and the settings.
"""

from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path

import duckdb
import numpy as np
import pandas as pd
import pyarrow as pa
from duckdb import ConstantExpression, SQLExpression

from manyarms.estimation.data.lists import is_list_type
from manyarms.estimation.numerics.arrays import Ints
from manyarms.sql import statement
from manyarms.tasks.ingest.analysis_table import build_table, reading_roles
from manyarms.tasks.ingest.engine import OFFLINE, as_frame, connect, fetch, identifier
from manyarms.tasks.ingest.ledger import Ledger
from manyarms.tasks.ingest.readers import source_files
from manyarms.tasks.study.settings import Source, Study
from manyarms.tasks.workspace.digests import code_digest, digest_of, file_digest
from manyarms.tasks.workspace.failures import PassingError
from manyarms.tasks.workspace.folders import whole
from manyarms.tasks.workspace.memory import give_back_memory
from manyarms.tasks.workspace.recovery import Run

DIGEST = "_row_digest"
IN_ORDER = ("increasing", "decreasing")  # checks for which the rows' order is part of the records


@dataclass(frozen=True)
class Snapshot:
    path: Path
    digests: dict[str, str]  # file -> SHA-256
    reused: bool
    reading: Path | None = None  # this reading's ledger; else the snapshot's own serves

    @property
    def data_digest(self) -> str:
        return self.path.stem

    def ledger(self) -> Ledger:
        return (
            Ledger.model_validate_json(self.reading.read_bytes()) if self.reading else self._own()
        )

    def records(self, only: Mapping[str, Sequence[str]] | None = None) -> pd.DataFrame:
        """The analysis table, or its rows that have the labels in `only`."""
        return self.digested(only)[0]

    def digested(
        self, only: Mapping[str, Sequence[str]] | None = None
    ) -> tuple[pd.DataFrame, Ints]:
        """The same, with each row's digest. An earlier version's snapshot has none."""
        names = self._own().columns  # DuckDB renames columns that differ only in case
        with self._connect() as connection:
            connection.execute(statement("session"))
            has_digests = bool(connection.get_table_names("FROM records") - {"records"})
            rows = connection.table("digested_records" if has_digests else "records")
            for name, labels in (only or {}).items():
                column = SQLExpression(identifier(rows.columns[names.index(name)]))
                rows = rows.filter(column.isin(*map(ConstantExpression, labels)))
            table = rows.to_arrow_table()
        digests = (
            table[DIGEST].to_numpy() if has_digests else np.arange(table.num_rows, dtype=np.uint64)
        )
        table = table.select(range(len(names))).rename_columns(names)
        table = table.combine_chunks()  # or one column of text keeps all of DuckDB's buffers
        return as_frame(table), digests

    def _own(self) -> Ledger:
        with self._connect() as connection:
            text = connection.execute(statement("read_ledger")).fetchall()[0][0]
        return Ledger.model_validate_json(text)

    def _connect(self) -> duckdb.DuckDBPyConnection:
        return duckdb.connect(self.path, read_only=True, config=dict(OFFLINE))


def take_snapshot(study: Study, run: Run) -> Snapshot:
    """Files alone decide a plain study's table. A query is run afresh, as it may not repeat."""
    digests, warehouse = _file_digests(study), run.workspace.warehouse
    is_queried = study.query is not None or any(each.query for each in study.sources.values())
    key = _reading_key(study, digests)
    for reading in () if is_queried else warehouse.glob(f"*-{key}.json"):
        run.claim(name := reading.name.partition("-")[0])
        if (path := warehouse / f"{name}.duckdb").exists() and reading.exists():
            return Snapshot(path, digests, True, reading)
    records, ledger = build_table(study)
    give_back_memory()
    with ThreadPoolExecutor(1) as pool:
        unchanged = pool.submit(_check_unchanged, study, digests)
        rows = row_digests(records)
        columns = sorted(
            (x.name, "list" if is_list_type(x.type) else str(x.type)) for x in records.schema
        )
        is_ordered = any(x in check.expectation.lower() for check in study.checks for x in IN_ORDER)
        run.claim(
            name := digest_of(
                columns,
                sum_of(
                    rows * np.arange(1, 2 * len(rows), 2, dtype=np.uint64) if is_ordered else rows
                ),
            )
        )
        if not (path := warehouse / f"{name}.duckdb").exists():
            with whole(path, run.drafts) as draft:
                _write(draft, records.append_column(DIGEST, pa.array(rows)), ledger)
                unchanged.result()  # before the draft takes its name
        unchanged.result()
    text = ledger.model_dump_json()
    reading = warehouse / f"{name}-{digest_of(text) if is_queried else key}.json"
    with whole(reading, run.drafts) as draft:
        draft.write_text(text, "utf-8")
    return Snapshot(path, digests, False, reading)


def row_digests(records: pa.Table) -> Ints:
    """Of each row's values, whatever the order of the columns."""
    with connect() as connection:

        def digest(name: str, table: pa.Table) -> pa.ChunkedArray:
            connection.register("incoming", table)
            return fetch(connection, name)["digest"]

        columns = [records[name] for name in sorted(records.column_names)]
        columns = [
            digest("digest_lists", pa.table({"items": x})) if is_list_type(x.type) else x
            for x in columns
        ]
        return digest(
            "digest_rows", pa.table(columns, list(map(str, range(len(columns)))))
        ).to_numpy()


def sum_of(digests: Ints) -> tuple[int, int]:
    """What stands for a set of rows, in any order."""
    return len(digests), int(digests.sum(dtype=np.uint64))


def _check_unchanged(study: Study, digests: dict[str, str]) -> None:
    if _file_digests(study) != digests:
        raise PassingError("A source changed while it was being read.")


def _write(path: Path, records: pa.Table, ledger: Ledger) -> None:
    with duckdb.connect(path, config=dict(OFFLINE)) as store:
        store.register("incoming", records)
        store.execute(statement("write_snapshot"), {"ledger": ledger.model_dump_json()})


def _reading_key(study: Study, digests: dict[str, str]) -> str:
    sources = {name: each.model_dump(exclude={"folder"}) for name, each in study.sources.items()}
    roles = [
        study.model_dump(include={"treatment", "covariates", "key", "checks"}),
        study.quantity_columns,
    ]
    reading = [study.query, study.missing_values, study.wanted_columns, study.label_columns]
    return digest_of(digests, sources, roles, reading, reading_roles(study), code_digest())


def _file_digests(study: Study) -> dict[str, str]:
    return {
        f"{name}/{_shown(path, source)}": file_digest(path)
        for name, source in study.sources.items()
        for path in _with_catalogues(source)
    }


def _shown(path: Path, source: Source) -> str:
    inside = path.is_relative_to(source.folder)
    return (path.relative_to(source.folder) if inside else path).as_posix()


def _with_catalogues(source: Source) -> list[Path]:
    paths = source_files(source)
    named = [source.folder / source.catalog] if source.catalog else []
    beside = [path.with_suffix(".sas7bcat") for path in paths]
    return paths + [path for path in named + beside if path.is_file()]
