"""Read a study's sources, run any query, and clean the result, all inside DuckDB."""

from dataclasses import dataclass

from manyarms.estimation.errors import Caution
from manyarms.estimation.screening.cleaning import clean
from manyarms.estimation.screening.records import Records
from manyarms.sql import Sql
from manyarms.sql.database import Database
from manyarms.tasks.load.ledger import Ledger, SourceAccount, StoredFinding
from manyarms.tasks.query.run import run_query
from manyarms.tasks.read.names import Wanted
from manyarms.tasks.read.roles import select_columns, typed_records
from manyarms.tasks.read.source import SourceTable, check_mentioned
from manyarms.tasks.study.settings import Study


@dataclass(frozen=True)
class Loaded:
    """A study's records, with what is needed to list the rows that are not among them."""

    records: Records
    ledger: Ledger
    as_read: Records  # before they were cleaned
    totals: Sql | None  # a table of the `_row` of each total
    left_out: dict[str, list[int]]  # reason -> the `_row` of each other line that is no record


def load_records(database: Database, study: Study) -> Loaded:
    """Give the study's columns under its names for them, typed and cleaned."""
    findings: list[Caution] = []
    if study.query is None:
        table = _read_only_source(database, study, findings)
        sources = [table]
        if not Wanted(study.by).among(list(table.files[0].added)):  # or each file is fitted apart
            findings += table.copied_files()
    else:
        table, sources = run_query(database, study, findings)
    header = [name for each in (table, *sources) for name in each.header]
    check_mentioned("categorical", study.categorical, header)
    if isinstance(study.missing_values, dict):
        check_mentioned("missing_values", list(study.missing_values), header)

    selection = select_columns(study, table)
    expanded = study.expanded(selection.matches)
    as_read = typed_records(expanded, table, selection.origins)
    cleaned = clean(as_read, expanded, findings)
    ledger = Ledger(
        where=table.where,
        sources=[_account(source) for source in sources],
        rows=table.rows - cleaned.total_rows,
        queried=study.query is not None,
        columns=list(as_read.columns),
        matches=selection.matches,
        findings=[StoredFinding.of(each) for each in dict.fromkeys(cleaned.findings)],
        declared=sorted(as_read.declared),
        totals=cleaned.total_rows,
    )
    return Loaded(cleaned.records, ledger, as_read, cleaned.totals, table.left_out)


def _read_only_source(database: Database, study: Study, findings: list[Caution]) -> SourceTable:
    ((name, source),) = study.sources.items()
    wanted = Wanted(
        study.wanted_columns,
        components=study.component_columns,
        numbers=study.number_columns,
        spelled=study.spelled_columns,
    )
    return SourceTable.read(database, name, source, wanted, study.missing_values, findings)


def _account(source: SourceTable) -> SourceAccount:
    files = [str(file.where) for file in source.files]
    return SourceAccount(name=source.name, files=files, rows=source.rows, skipped=source.skipped)
