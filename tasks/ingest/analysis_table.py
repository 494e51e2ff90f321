"""Build the analysis table: the study's columns, named as the study names them, and typed."""

import pyarrow as pa
import pyarrow.compute as pc

from manyarms.estimation.data.lists import lists_misplaced
from manyarms.estimation.errors import Caution, InputError
from manyarms.estimation.numerics.arrays import row_blocks
from manyarms.tasks.ingest.columns.cells import NUMBERS, TEXT, Column, Type
from manyarms.tasks.ingest.columns.components import (
    is_listed,
    load_lists,
    narrowed,
    stored_switches,
)
from manyarms.tasks.ingest.columns.dates import MOMENT
from manyarms.tasks.ingest.columns.stacks import Stacks
from manyarms.tasks.ingest.columns.types import found_type, load, profile
from manyarms.tasks.ingest.engine import connect
from manyarms.tasks.ingest.ledger import Ledger
from manyarms.tasks.ingest.readers.part import Wanted, find_columns
from manyarms.tasks.ingest.source_table import SourceTable, check_mentioned, no_column
from manyarms.tasks.study.settings import Study

CELLS_IN_MEMORY = 20_000_000  # as doubles, before any are narrowed


def build_table(study: Study) -> tuple[pa.Table, Ledger]:
    notes: list[str] = []
    if study.query is None:
        wanted = Wanted(study.wanted_columns, components=study.component_columns)
        name, source = next(iter(study.sources.items()))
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
    records = _typed(study, table, origins)
    return records, Ledger(
        where=table.where,
        sources=[source.account() for source in sources],
        rows=records.num_rows,
        queried=study.query is not None,
        columns=list(origins),
        matches=matches,
        notes=list(dict.fromkeys(notes)),
        private_notes=[x for x in notes if isinstance(x, Caution) and not x.publishable],
    )


def _typed(study: Study, table: SourceTable, origins: dict[str, str]) -> pa.Table:
    keys = set(study.key) - set(study.columns)
    labels = set(Wanted(study.label_columns).among(list(origins))) | keys
    columns = {name: table.column(origins[name], name in labels) for name in origins}
    # A column with a second role, or a check, keeps the type that any other would have.
    others = {*study.wanted_columns} - {*study.component_columns}
    others |= {name for check in study.checks for name in check.columns}
    components = set(Wanted(study.component_columns).among(list(origins)))
    components -= labels | others
    loaded = {}
    for name, column in columns.items():
        if is_listed(column):
            if name not in components:
                raise InputError(f"{table.where}: {lists_misplaced(name)}")
            loaded[name] = load_lists(column)
        elif name in components and (values := stored_switches(column)) is not None:
            loaded[name] = values
    rest = [name for name in columns if name not in loaded]
    with connect() as connection:
        stacks = Stacks(connection)
        for batch in row_blocks(len(rest), table.account().rows or 0, CELLS_IN_MEMORY):
            some = {name: columns[name] for name in rest[batch]}
            for name, values in _loaded(stacks, study, some, labels).items():
                loaded[name] = narrowed(values) if name in components else values
    return pa.table({name: loaded[name] for name in columns})


def _loaded(
    stacks: Stacks, study: Study, columns: dict[str, Column], labels: set[str]
) -> dict[str, pa.ChunkedArray]:
    profile(stacks, list(columns.values()))
    types: dict[Column, Type] = {}
    quantities, fitted = set(study.quantity_columns), set(study.columns)
    for name, column in columns.items():
        if name in quantities:
            types[column], column.is_quantity = "number", True
        elif name in labels:
            types[column] = column.declared or "text"
            if study.query is not None and Wanted(study.label_columns).among([name]):
                _check_not_rounded(column)
        elif study.query is not None and column.cells[0].is_text:
            types[column] = _computed_text(column, name in fitted)
        else:
            types[column] = found_type(stacks, column)
    loaded = load(stacks, types)
    return {name: _final(loaded[column], name in labels) for name, column in columns.items()}


def _final(values: pa.ChunkedArray, is_label: bool) -> pa.ChunkedArray:
    if is_label:
        return values.cast(TEXT)
    return values.cast(MOMENT) if pa.types.is_temporal(values.type) else values


def _computed_text(column: Column, is_fitted: bool) -> Type:
    """What a query gives as text is never read again."""
    if is_fitted and column.present and column.present <= NUMBERS - {"padded", "padded decimal"}:
        column.cells[0].note(
            "it holds numbers as text, so they are categories. If it is a quantity, cast it to "
            "DOUBLE in the query; if not, list it under categorical."
        )
    return "text"


def _check_not_rounded(column: Column) -> None:
    """Labels that went through the query as decimals may have merged: 1.10 with 1.1."""
    values = column.cells[0].raw
    if pa.types.is_floating(values.type) and pc.any(pc.less(pc.floor(values), values)).as_py():
        raise InputError(
            f'The query makes the labels in "{column.name}" from decimal numbers. List the '
            "source's column under categorical, or cast the result to VARCHAR."
        )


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
        if not found:
            raise InputError(f'"{pattern}" selects only columns that have another role. Remove it.')
        taken |= set(found)
        matches[pattern] = [spelt.get(name, name) for name in found]
        origins |= dict(zip(matches[pattern], found, strict=True))
    return origins, matches
