"""Snapshots of analysis tables in DuckDB: written once under another name, then only read."""

import hashlib
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path

import duckdb
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from manyarms.estimation.data.lists import is_dosed, is_list_type
from manyarms.sql import statement
from manyarms.tasks.ingest.analysis_table import build_table, reading_roles
from manyarms.tasks.ingest.engine import OFFLINE, as_frame
from manyarms.tasks.ingest.ledger import Ledger
from manyarms.tasks.ingest.readers import source_files
from manyarms.tasks.study.settings import Source, Study
from manyarms.tasks.workspace.digests import code_digest, digest_of, file_digest
from manyarms.tasks.workspace.failures import PassingError
from manyarms.tasks.workspace.folders import Workspace, whole
from manyarms.tasks.workspace.memory import give_back_memory
from manyarms.tasks.workspace.recovery import Run


@dataclass(frozen=True)
class Snapshot:
    path: Path
    digests: dict[str, str]  # file, or "records" for what a query returned -> SHA-256
    reused: bool

    @property
    def data_digest(self) -> str:
        return digest_of(list(self.digests.values()))

    def ledger(self) -> Ledger:
        with duckdb.connect(self.path, read_only=True, config=dict(OFFLINE)) as connection:
            text = connection.execute(statement("read_ledger")).fetchall()[0][0]
        return Ledger.model_validate_json(text)

    def records(self, only: Mapping[str, str] | None = None) -> pd.DataFrame:
        """The analysis table, or its rows that have the labels in `only`."""
        with duckdb.connect(self.path, read_only=True, config=dict(OFFLINE)) as connection:
            table = connection.sql(statement("read_records")).to_arrow_table()
        # DuckDB renames columns that differ only in case.
        table = table.rename_columns(self.ledger().columns)
        for column, label in (only or {}).items():
            table = table.filter(pc.equal(table[column], label))
        table = table.combine_chunks()  # or one column of text keeps all of DuckDB's buffers
        return as_frame(table)


def take_snapshot(study: Study, run: Run) -> Snapshot:
    """Files alone decide a plain study's table. A query is run afresh, as it may not repeat."""
    digests = _file_digests(study)
    queried = study.query is not None or any(s.query for s in study.sources.values())
    path = _path(study, digests, run.workspace)
    run.claim(path.stem)
    if path.exists() and not queried:
        return Snapshot(path, digests, reused=True)
    records, ledger = build_table(study)
    give_back_memory()
    with ThreadPoolExecutor(1) as pool:
        unchanged = pool.submit(_check_unchanged, study, dict(digests))
        if queried:
            digests["records"] = _table_digest(records)
            path = _path(study, digests, run.workspace)
            run.claim(path.stem)
        if not path.exists():
            with whole(path, run.drafts) as draft:
                _write(draft, records, ledger)
                unchanged.result()  # before the draft takes its name
        unchanged.result()
    return Snapshot(path, digests, reused=False)


def _check_unchanged(study: Study, digests: dict[str, str]) -> None:
    if _file_digests(study) != digests:
        raise PassingError("A source changed while it was being read.")


def _write(path: Path, records: pa.Table, ledger: Ledger) -> None:
    with duckdb.connect(path, config=dict(OFFLINE)) as store:
        store.register("incoming", records)
        store.execute(statement("write_snapshot"), {"ledger": ledger.model_dump_json()})


def _path(study: Study, digests: dict[str, str], workspace: Workspace) -> Path:
    sources = {name: each.model_dump(exclude={"folder"}) for name, each in study.sources.items()}
    roles = [study.model_dump(include={"treatment", "covariates", "key"}), study.quantity_columns]
    reading = [study.query, study.missing_values, study.wanted_columns, study.label_columns]
    name = digest_of(digests, sources, roles, reading, reading_roles(study), code_digest())
    return workspace.warehouse / f"{name}.duckdb"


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


def _table_digest(records: pa.Table) -> str:
    digest = hashlib.sha256()
    for column in records.columns:
        parts = [column]
        if is_list_type(column.type):
            items = pc.list_flatten(column)
            parts = [
                pc.list_value_length(column),
                *(items.flatten() if is_dosed(column.type) else [items]),
            ]
        for part in parts:
            digest.update(pd.util.hash_pandas_object(part.to_pandas(), index=False).to_numpy())
    return digest.hexdigest()
