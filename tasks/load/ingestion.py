"""Take snapshots of a study's records: written once under another name, then only read.

A snapshot is named by its records, in any order. Beside it lie the ledger and the line numbers of
each reading of the sources that gave those records, named by the files and the settings.
"""

from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from manyarms.estimation.screening.cleaning import TOTAL
from manyarms.estimation.screening.records import Records
from manyarms.sql import Sql, statement
from manyarms.tasks.load.loading import Loaded, load_records
from manyarms.tasks.load.snapshot import Snapshot
from manyarms.tasks.read.columns.cells import open_database
from manyarms.tasks.read.formats import source_files
from manyarms.tasks.study.settings import Source, Study
from manyarms.tasks.workspace.digests import code_digest, digest_of, file_digest
from manyarms.tasks.workspace.failures import PassingError
from manyarms.tasks.workspace.folders import whole
from manyarms.tasks.workspace.memory import give_back_memory
from manyarms.tasks.workspace.recovery import Run

IN_ORDER = ("increasing", "decreasing")  # checks for which the rows' order is part of the records
# The settings that cannot change the records, so that a reading serves whatever their values.
AFTER_READING = {
    *("name", "experiment", "schedule", "keep_snapshots", "notify_url_env", "accept"),
    *("method", "sparsity", "score", "weighting", "outcome_model", "propensity_model", "estimand"),
    *("protocol", "level_weights", "horizon", "overdispersion", "scale", "flag_by", "alpha"),
    *("folds", "seed", "max_set_aside", "suppress_below", "suppress_events_below"),
    *("better", "rows_are", "labels"),
}


def take_snapshot(study: Study, run: Run) -> Snapshot:
    """Reuse an earlier reading of the same files, or read them. A query is always run afresh."""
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
        with open_database(run.drafts) as database:
            loaded, digests = load_records(database, study), hashing.result()
            path = _store(loaded, study, run, lines := run.drafts / "lines")
    give_back_memory()
    if _stamps(study) != stamps:
        raise PassingError("A source changed while it was being read.")
    text = loaded.ledger.model_dump_json()
    key = digest_of(text, file_digest(lines)) if is_queried else alike + digest_of(digests)
    reading = warehouse / f"{path.stem}-{key}.json"
    with whole(reading.with_suffix(".lines"), run.drafts) as draft:
        lines.replace(draft)
    with whole(reading, run.drafts) as draft:
        draft.write_text(text, "utf-8")
    return Snapshot(path, digests, False, reading)


def _store(loaded: Loaded, study: Study, run: Run, lines: Path) -> Path:
    """Write the reading's `lines`, and the snapshot unless the warehouse has these records."""
    records, digest = loaded.records, _row_digest(loaded.records)
    records.database.run(
        "marts/write_lines",
        records=records.table,
        digest=digest,
        everything=loaded.as_read.table,
        key=loaded.as_read.each(study.key),
        totals=loaded.totals,
        total=TOTAL,
        others=loaded.left_out,
        path=str(lines),
    )
    is_ordered = any(x in check.expectation.lower() for check in study.checks for x in IN_ORDER)
    summed = records.database.one("marts/sum_digests", path=str(lines), is_ordered=is_ordered)
    types = sorted((name, records.types[column]) for name, column in records.columns.items())
    run.claim(name := digest_of(types, summed.rows, summed.total))
    if not (path := run.workspace.warehouse / f"{name}.duckdb").exists():
        with whole(path, run.drafts) as draft:
            records.database.run("session/attach", path=str(draft), is_read_only=False)
            records.database.run(
                "marts/write_snapshot",
                records=records.table,
                columns=records.columns.values(),
                digest=digest,
                ledger=loaded.ledger.model_dump_json(),
            )
    return path


def _row_digest(records: Records) -> Sql:
    """Write the digest of a row's values, which does not depend on the order of the columns."""
    columns = {records[x]: records.contents(x) == "lists" for x in sorted(records.columns)}
    return statement("marts/digest", columns=columns)


def _stamps(study: Study) -> list[tuple[int, ...]]:
    """Note what any writing to a source's files would change."""
    found = (x.stat() for source in study.sources.values() for x in _with_catalogues(source))
    return [(x.st_size, x.st_ino, x.st_mtime_ns, x.st_ctime_ns) for x in found]


def _reading_key(study: Study, sizes: list[int]) -> str:
    settings = study.model_dump(exclude={*AFTER_READING, "sources"})
    if study.baseline in ("median", "mean"):  # any other may be a label, which is then kept
        settings["baseline"] = None
    sources = {name: each.model_dump(exclude={"folder"}) for name, each in study.sources.items()}
    return digest_of(sizes, sources, settings, code_digest())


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
