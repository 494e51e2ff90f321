"""Build the analysis table: the study's columns, named as the study names them, and typed."""

import numpy as np
import pyarrow as pa

from manyarms.estimation.errors import InputError, did_you_mean
from manyarms.tasks.ingest.columns.casting import as_found, as_labels, as_quantity
from manyarms.tasks.ingest.columns.cells import Cells
from manyarms.tasks.ingest.ledger import Ledger
from manyarms.tasks.ingest.readers.part import Wanted, find_columns
from manyarms.tasks.ingest.source_table import SourceTable, no_column
from manyarms.tasks.study.settings import Study


def build_table(study: Study) -> tuple[pa.Table, Ledger]:
    notes: list[str] = []
    if study.query is None:
        table = SourceTable.read(
            next(iter(study.sources)), study, Wanted(study.wanted_columns), notes
        )
        sources = [table]
    else:
        from manyarms.tasks.ingest.query.run import run_query

        table, sources = run_query(study, notes)
    _check_mentioned(study, [name for each in (table, *sources) for name in each.header])
    origins, matches = _select(study, table)
    labels = set(Wanted(study.label_columns).among(list(origins)))
    labels |= set(study.key) - set(study.columns)

    columns = {}
    for name, origin in origins.items():
        column = table.column(origin, name in labels)
        if name in labels and study.query is not None:
            _check_not_rounded(column[0])
        quantity = name in (study.outcome, study.sample_weight)
        columns[name] = (as_quantity if quantity else as_labels if name in labels else as_found)(
            column
        )
        for cells in column:
            del cells.part.columns[cells.name]  # the text is several times the size of the numbers
    records = pa.table(columns)
    return records, Ledger(
        where=table.where,
        sources=[source.account() for source in sources],
        rows=records.num_rows,
        queried=study.query is not None,
        columns=list(columns),
        matches=matches,
        notes=list(dict.fromkeys(notes)),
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


def _check_mentioned(study: Study, header: list[str]) -> None:
    by_column = study.missing_values if isinstance(study.missing_values, dict) else {}
    for setting, names in (("categorical", study.categorical), ("missing_values", by_column)):
        for name in names:
            if not Wanted([name]).among(header):
                hint = did_you_mean(name, header)
                raise InputError(f'{setting} names "{name}", which is not a column.{hint}')


def _check_not_rounded(cells: Cells) -> None:
    """Labels that went through the query as decimals may have merged: 1.10 with 1.1."""
    if pa.types.is_floating(cells.raw.type) and (np.array(cells.raw.drop_null()) % 1).any():
        raise InputError(
            f'The query makes the labels in "{cells.name}" from decimal numbers. List the '
            "source's column under categorical, or cast the result to VARCHAR."
        )
