"""Load each of a study's columns as its role needs it."""

import pyarrow as pa
import pyarrow.compute as pc

from manyarms.estimation.data.lists import lists_misplaced
from manyarms.estimation.errors import InputError
from manyarms.estimation.numerics.arrays import row_blocks
from manyarms.tasks.ingest.columns.cells import NUMBERS, TEXT, Column, Type
from manyarms.tasks.ingest.columns.components import (
    is_listed,
    load_lists,
    narrowed,
    stored_switches,
    text_lists,
)
from manyarms.tasks.ingest.columns.dates import MOMENT
from manyarms.tasks.ingest.columns.digits import as_dates
from manyarms.tasks.ingest.columns.stacks import Stacks
from manyarms.tasks.ingest.columns.types import count_columns, found_type, load, profile
from manyarms.tasks.ingest.columns.units import is_measure
from manyarms.tasks.ingest.notes import ROUTINE
from manyarms.tasks.ingest.readers.part import Wanted
from manyarms.tasks.ingest.shelf import cast_shelved
from manyarms.tasks.ingest.source_table import SourceTable
from manyarms.tasks.study.settings import Study

CELLS_IN_MEMORY = 20_000_000  # as doubles, before any are narrowed


def load_columns(
    stacks: Stacks, study: Study, table: SourceTable, origins: dict[str, str]
) -> pa.Table:
    keys = set(study.key) - set(study.columns)
    labels = set(Wanted(study.label_columns).among(list(origins))) | keys
    columns = {name: table.column(origins[name], name in labels) for name in origins}
    # A column with a second role, or a check, keeps the type that any other would have.
    others = {*study.wanted_columns} - {*study.component_columns}
    others |= {name for check in study.checks for name in check.columns}
    components = set(Wanted(study.component_columns).among(list(origins)))
    components -= labels | others
    listing = components - set(study.reference)
    for name in listing | labels.intersection([*study.key, *study.all_cluster_columns]):
        for cells in columns[name].cells:
            cells.is_varied = True
    loaded = {}
    for name, column in columns.items():
        if is_listed(column):
            if name not in components:
                raise InputError(f"{table.where}: {lists_misplaced(name)}")
            loaded[name] = load_lists(column)
        elif name in components and (values := stored_switches(column)) is not None:
            loaded[name] = values
    rest = [name for name in columns if name not in loaded]
    for batch in row_blocks(len(rest), table.account().rows or 0, CELLS_IN_MEMORY):
        profile(stacks, [columns[name] for name in rest[batch]])
        for name in listing.intersection(rest[batch]):
            if (values := text_lists(stacks, columns[name])) is not None:
                loaded[name] = values
        some = {name: columns[name] for name in rest[batch] if name not in loaded}
        for name, values in _loaded(stacks, study, some, labels, components).items():
            loaded[name] = narrowed(values) if name in components else values
    return pa.table({name: loaded[name] for name in columns})


def _loaded(
    stacks: Stacks, study: Study, columns: dict[str, Column], labels: set[str], components: set[str]
) -> dict[str, pa.ChunkedArray]:
    types: dict[Column, Type] = {}
    quantities, fitted = set(study.quantity_columns), set(study.columns)
    checked = {name for check in study.checks for name in check.columns}
    for name, column in columns.items():
        if name in quantities:
            types[column], column.is_quantity = "number", True
            column.is_count, column.is_outcome = name in count_columns(study), name == study.outcome
        elif name in labels:
            types[column] = column.declared or "text"
            if study.query is not None and Wanted(study.label_columns).among([name]):
                _check_not_rounded(column)
        elif column.declared:
            types[column] = column.declared
        elif name in checked - fitted and any(cells.is_too_long for cells in column.cells):
            types[column] = "text"
        elif name not in (*checked, *study.reference) and is_measure(stacks, column):
            types[column] = "number"
        elif study.query is not None and column.cells[0].is_text:
            types[column] = _computed_text(column, name in fitted)
        else:
            types[column] = found_type(stacks, column)
    loaded = load(stacks, types)
    for name, column in columns.items():
        is_covariate = name not in quantities and name not in components and name not in checked
        if (
            types[column] == "number"
            and not column.declared
            and (is_covariate or name == study.duration)
        ):
            loaded[column] = _unless_dates(stacks, column, loaded[column])
    return {name: _final(loaded[column], name in labels) for name, column in columns.items()}


def _unless_dates(stacks: Stacks, column: Column, numbers: pa.ChunkedArray) -> pa.ChunkedArray:
    if (dates := as_dates(stacks.connection, numbers)) is None:
        return numbers
    if column.is_quantity:
        raise InputError(
            f'"{column.name}" holds dates written as digits, and a duration is a length of time. '
            "Subtract the first day from the last in a query."
        )
    column.cells[0].note(
        "its numbers are all dates such as 20230131, and were read so.", code=ROUTINE
    )
    return dates


def _final(values: pa.ChunkedArray, is_label: bool) -> pa.ChunkedArray:
    if is_label:
        return cast_shelved(values, TEXT)
    return cast_shelved(values, MOMENT) if pa.types.is_temporal(values.type) else values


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
