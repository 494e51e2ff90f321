"""Take snapshots of analysis tables: written once under another name, then only read.

A snapshot is named by its records, in any order. Beside it lies the ledger of each reading of the
sources that gave those records, named by the files and the settings.
"""

from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import duckdb
import numpy as np
import pyarrow as pa

from manyarms.estimation.data.lists import is_list_type
from manyarms.estimation.numerics.arrays import Ints
from manyarms.sql import statement
from manyarms.tasks.ingest.analysis_table import build_table, reading_roles
from manyarms.tasks.ingest.engine import OFFLINE, connect, fetch_long, limit_memory
from manyarms.tasks.ingest.ledger import Ledger
from manyarms.tasks.ingest.readers import source_files
from manyarms.tasks.ingest.shelf import shelving
from manyarms.tasks.ingest.snapshot import DIGEST, Snapshot
from manyarms.tasks.study.settings import Source, Study
from manyarms.tasks.workspace.digests import code_digest, digest_of, file_digest
from manyarms.tasks.workspace.failures import PassingError
from manyarms.tasks.workspace.folders import whole
from manyarms.tasks.workspace.memory import give_back_memory
from manyarms.tasks.workspace.recovery import Run

IN_ORDER = ("increasing", "decreasing")  # checks for which the rows' order is part of the records


def take_snapshot(study: Study, run: Run) -> Snapshot:
    """Files alone decide a plain study's table. A query is run afresh, as it may not repeat."""
    stamps, warehouse = _stamps(study), run.workspace.warehouse
    is_queried = study.query is not None or any(each.query for each in study.sources.values())
    alike = _reading_key(study, [size for size, *_ in stamps])
    with ThreadPoolExecutor(1) as pool:
        # The files are read meanwhile, unless some of their very sizes have been read before.
        hashing = pool.submit(_file_digests, study)
        for reading in () if is_queried else warehouse.glob(f"*-{alike}*.json"):
            if reading.stem.endswith(digest_of(hashing.result())):
                run.claim(name := reading.name.partition("-")[0])
                if (path := warehouse / f"{name}.duckdb").exists() and reading.exists():
                    return Snapshot(path, hashing.result(), True, reading)
        with shelving(run.drafts, is_whole=not study.by and study.period is None):
            records, ledger = build_table(study)
            digests = hashing.result()
            if _stamps(study) != stamps:
                raise PassingError("A source changed while it was being read.")
            path = _stored(records, ledger, study, run)
            del records
    give_back_memory()
    text = ledger.model_dump_json()
    key = digest_of(text) if is_queried else alike + digest_of(digests)
    reading = warehouse / f"{path.stem}-{key}.json"
    with whole(reading, run.drafts) as draft:
        draft.write_text(text, "utf-8")
    return Snapshot(path, digests, False, reading)


def _stored(records: pa.Table, ledger: Ledger, study: Study, run: Run) -> Path:
    give_back_memory()
    rows = row_digests(records)
    run.claim(name := _name(records.schema, rows.to_numpy(), study))
    if not (path := run.workspace.warehouse / f"{name}.duckdb").exists():
        with whole(path, run.drafts) as draft:
            _write(draft, records.append_column(DIGEST, rows), ledger)
    return path


def _name(schema: pa.Schema, rows: Ints, study: Study) -> str:
    columns = sorted((x.name, "list" if is_list_type(x.type) else str(x.type)) for x in schema)
    if any(x in check.expectation.lower() for check in study.checks for x in IN_ORDER):
        rows = np.multiply(rows, np.arange(1, 2 * len(rows), 2, dtype=np.uint64))
    return digest_of(columns, sum_of(rows))


def row_digests(records: pa.Table) -> pa.ChunkedArray:
    """Of each row's values, whatever the order of the columns."""
    with connect() as connection:

        def digest(name: str, table: pa.Table) -> pa.ChunkedArray:
            connection.register("incoming", table)
            return fetch_long(connection, name)["digest"]

        columns = [records[name] for name in sorted(records.column_names)]
        columns = [
            digest("digest_lists", pa.table({"items": x})) if is_list_type(x.type) else x
            for x in columns
        ]
        return digest("digest_rows", pa.table(columns, list(map(str, range(len(columns))))))


def sum_of(digests: Ints) -> tuple[int, int]:
    """What stands for a set of rows, in any order."""
    return len(digests), int(digests.sum(dtype=np.uint64))


def _stamps(study: Study) -> list[tuple[int, ...]]:
    """What any writing to a source's files would change."""
    found = (x.stat() for source in study.sources.values() for x in _with_catalogues(source))
    return [(x.st_size, x.st_ino, x.st_mtime_ns, x.st_ctime_ns) for x in found]


def _write(path: Path, records: pa.Table, ledger: Ledger) -> None:
    with duckdb.connect(path, config=dict(OFFLINE)) as store:
        limit_memory(store, records.num_columns, batches=2)  # with less, one thread does it all
        store.register("incoming", records)
        store.execute(statement("write_snapshot"), {"ledger": ledger.model_dump_json()})


def _reading_key(study: Study, sizes: list[int]) -> str:
    sources = {name: each.model_dump(exclude={"folder"}) for name, each in study.sources.items()}
    roles = [
        study.model_dump(include={"treatment", "covariates", "key", "checks"}),
        study.quantity_columns,
    ]
    reading = [study.query, study.missing_values, study.wanted_columns, study.label_columns]
    return digest_of(sizes, sources, roles, reading, reading_roles(study), code_digest())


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
