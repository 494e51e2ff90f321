"""Build the analysis table: the study's columns, named as the study names them, and typed."""

import pyarrow as pa
import pyarrow.compute as pc

from manyarms.estimation.data.columns import natural_order
from manyarms.estimation.data.periods import respellings
from manyarms.estimation.errors import Caution, InputError
from manyarms.tasks.ingest.by_role import load_columns
from manyarms.tasks.ingest.columns.cells import TEXT
from manyarms.tasks.ingest.columns.stacks import Stacks
from manyarms.tasks.ingest.columns.types import count_columns
from manyarms.tasks.ingest.engine import connect
from manyarms.tasks.ingest.ledger import Ledger
from manyarms.tasks.ingest.notes import BOOKKEEPING, CENSORED, REPEATED, of_kind
from manyarms.tasks.ingest.readers import source_files
from manyarms.tasks.ingest.readers.origins import FILE_COLUMN
from manyarms.tasks.ingest.readers.part import Wanted, find_columns
from manyarms.tasks.ingest.repeats import copied_files, repeated_rows
from manyarms.tasks.ingest.shelf import mapped
from manyarms.tasks.ingest.source_table import SourceTable, check_mentioned, no_column
from manyarms.tasks.ingest.totals import find_totals
from manyarms.tasks.study.settings import Source, Study

SMALL, SMALL_COUNTS = 1e6, 10e6  # bytes of a source: any, and one with trials or exposure


def build_table(study: Study) -> tuple[pa.Table, Ledger]:
    notes: list[str] = []
    if study.query is None:
        name, source = next(iter(study.sources.items()))
        checked = [column for check in study.checks for column in check.columns]
        wanted = Wanted(
            study.wanted_columns,
            components=study.component_columns,
            others=_is_small(source, study),
            numbers=[*study.quantity_columns, *study.covariates, *study.level_covariates],
            spelled=[*study.label_columns, *study.treatment_columns, *study.key, *checked],
        )
        table = SourceTable.read(name, source, wanted, study.missing_values, notes)
        sources = [table]
    else:
        from manyarms.tasks.ingest.query.run import run_query

        table, sources = run_query(study, notes)
    header = [name for each in (table, *sources) for name in each.header]
    check_mentioned("categorical", study.categorical, header)
    if isinstance(study.missing_values, dict):
        check_mentioned("missing_values", list(study.missing_values), header)
    origins, matches = _select(study, table)
    with connect() as connection:
        stacks = Stacks(connection)
        records = _with_one_spelling(
            load_columns(stacks, study, table, origins), study.period, notes
        )
        others = table.others(origins.values())
        totals = find_totals(stacks, study, records, others, notes)
        notes += copied_files(connection, table)
        if not study.key and not of_kind(notes, REPEATED):
            others.pop(FILE_COLUMN, None)
            notes += repeated_rows(connection, study, records, others)
    records = records.filter(~totals) if totals.any() else records
    return records, Ledger(
        where=table.where,
        sources=[source.account() for source in sources],
        rows=records.num_rows,
        queried=study.query is not None,
        columns=list(origins),
        matches=matches,
        notes=list(dict.fromkeys(notes)),
        private_notes=[x for x in notes if isinstance(x, Caution) and not x.publishable],
        bookkeeping=of_kind(notes, *BOOKKEEPING),
        totals=int(totals.sum()),
        censored=bool(of_kind(notes, CENSORED)),
    )


def reading_roles(study: Study) -> dict[str, object]:
    """The roles that change how a table is read, beyond which columns it has."""
    names = {
        "outcome",
        "trials",
        "exposure",
        "duration",
        "sample_weight",
        "period",
        "by",
        "cluster",
    }
    names |= {"reference", "categorical", "level_covariates"}
    names |= {"baseline"} if study.baseline not in ("median", "mean") else set()
    return study.model_dump(include=names, exclude_none=True)


def _is_small(source: Source, study: Study) -> bool:
    """As published tables are, whose totals may be marked in a column that the study lacks."""
    size = sum(path.stat().st_size for path in source_files(source))
    return size <= (SMALL_COUNTS if count_columns(study) else SMALL)


def _with_one_spelling(records: pa.Table, period: str | None, notes: list[str]) -> pa.Table:
    if period is None or records[period].type != TEXT:
        return records
    labels = records[period].unique().drop_null()
    changes, said = respellings(labels.to_pylist(), period)
    if not changes:
        return records
    notes += said
    spelled = pa.array([changes.get(label, label) for label in labels.to_pylist()], TEXT)
    values = mapped(lambda x: spelled.take(pc.index_in(x, labels)), records[period], TEXT)
    return records.set_column(records.column_names.index(period), period, values)


def _select(study: Study, table: SourceTable) -> tuple[dict[str, str], dict[str, list[str]]]:
    """Each column's name in its source, and each pattern's columns.

    A pattern leaves out the columns that have a role by name or by an earlier pattern.
    """
    header = table.header
    patterns = [name for name in (*study.treatment_columns, *study.covariates) if "*" in name]
    patterns = [name for name in patterns if name not in header]
    origins: dict[str, str] = {}
    for name in study.wanted_columns:
        found = find_columns(name, header, table.where)
        if not found or ("*" in name and name not in (*patterns, *header)):
            raise no_column(table.where, name, header)
        if name not in patterns:
            origins[name] = found[0]
    if len(set(origins.values())) < len(origins):
        twice = [name for name in origins if list(origins.values()).count(origins[name]) > 1]
        raise InputError(f'"{twice[0]}" and "{twice[1]}" are one column. Remove one of them.')

    spelt = {origin: name for name, origin in origins.items()}
    taken = {origins[name] for name in (*study.columns, *study.by, *study.key) if name in origins}
    matches = {}
    for pattern in patterns:
        found = [name for name in Wanted([pattern]).among(header) if name not in taken]
        found = [found[j] for j in natural_order(found)]  # and not in the file's
        if not found:
            raise InputError(f'"{pattern}" selects only columns that have another role. Remove it.')
        taken |= set(found)
        matches[pattern] = [spelt.get(name, name) for name in found]
        origins |= dict(zip(matches[pattern], found, strict=True))
    return origins, matches
