"""Choose a study's columns, and give each the type that its role needs."""

from dataclasses import dataclass

from manyarms.estimation.data.columns import natural_order
from manyarms.estimation.errors import InputError
from manyarms.estimation.screening.records import ROW, Records, column_names
from manyarms.sql import Sql, call, cast, identifier
from manyarms.tasks.read.columns.cells import FLOATS, NUMBERS, Column, Type, Typed, profile
from manyarms.tasks.read.columns.labels import as_lists
from manyarms.tasks.read.columns.types import count_columns, found_type, read_as
from manyarms.tasks.read.columns.units import is_measure
from manyarms.tasks.read.formats.origins import FILE_COLUMN
from manyarms.tasks.read.names import Wanted, find_columns
from manyarms.tasks.read.source import SourceTable, no_column
from manyarms.tasks.study.settings import Study


@dataclass(frozen=True)
class WantedColumns:
    """The columns that a study names, or selects by a pattern."""

    origins: dict[str, str]  # each one's name in its source
    matches: dict[str, list[str]]  # each pattern's columns


def select_columns(study: Study, table: SourceTable) -> WantedColumns:
    """Find the columns.

    A pattern leaves out those that have a role by name or by an earlier one.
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
        raise InputError('"{}" and "{}" are one column. Remove one of them.', *twice[:2])

    spelt = {origin: name for name, origin in origins.items()}
    taken = {origins[name] for name in (*study.columns, *study.by, *study.key) if name in origins}
    matches = {}
    for pattern in patterns:
        found = [name for name in Wanted([pattern]).among(header) if name not in taken]
        found = [found[j] for j in natural_order(found)]  # and not in the file's
        if not found:
            raise InputError(
                '"{}" selects only columns that have another role. Remove it.', pattern
            )
        taken |= set(found)
        matches[pattern] = [spelt.get(name, name) for name in found]
        origins |= dict(zip(matches[pattern], found, strict=True))
    return WantedColumns(origins, matches)


def typed_records(study: Study, table: SourceTable, origins: dict[str, str]) -> Records:
    """Stack the source's files as the records of a study whose patterns are expanded."""
    labels = set(Wanted(study.label_columns).among(list(origins))) | set(study.key) - set(
        study.columns
    )
    columns = {name: table.column(origins[name], name in labels) for name in origins}
    for name in labels.intersection([*study.key, *study.all_cluster_columns]).union(
        study.sole_components
    ):
        for cells in columns[name].cells:
            cells.is_varied = True
    profile(cells for column in columns.values() for cells in column.cells if cells.is_text)
    fitted = set(study.columns)
    typed = {x: _typed(study, x, column, x in labels, x in fitted) for x, column in columns.items()}
    _narrow(table, typed, [name for name in study.sole_components if typed[name].type == "DOUBLE"])

    others = table.others([*origins.values(), FILE_COLUMN])
    names = column_names([*typed, *(name for name in others if name not in typed)])
    values = others | {name: each.values for name, each in typed.items()}
    stacked = {names[name]: each for name, each in values.items()} | {
        identifier(ROW): table.row_ids
    }
    # Text that must be parsed is stored once it has been. Anything else is as quick to read again.
    is_parsed = any(
        value != cells.text
        for each in typed.values()
        for cells, value in zip(each.column.cells, each.values, strict=True)
        if cells.is_text
    )
    return Records(
        table.database,
        table.database.create("TABLE" if is_parsed else "VIEW", table.stack(stacked)),
        columns={name: names[name] for name in typed},
        others={name: names[name] for name in others if name not in typed},
        declared=frozenset(
            x for x, its in columns.items() if its.declared or its.is_labelled or x in labels
        ),
    )


def _typed(study: Study, name: str, column: Column, is_label: bool, is_fitted: bool) -> Typed:
    if any(cells.is_list for cells in column.cells):
        return as_lists(column)
    typed = read_as(column, _type_by_role(study, name, column, is_label, is_fitted))
    if is_label:
        return typed.cast("VARCHAR")
    return typed.cast("TIMESTAMP") if typed.type.startswith(("DATE", "TIMESTAMP")) else typed


def _type_by_role(study: Study, name: str, column: Column, is_label: bool, is_fitted: bool) -> Type:
    """Choose the type that a column's role needs.

    A check gives a column no role, so it never changes how one that is fitted is read.
    """
    is_computed = study.query is not None
    if name in study.quantity_columns:
        column.is_quantity, column.is_outcome = True, name == study.outcome
        column.is_count = name in count_columns(study)
        return "number"
    if column.declared:
        return column.declared
    if is_label:
        if is_computed and name not in study.key:
            _check_not_rounded(column)
        return "text"
    if not is_fitted and any(cells.is_too_long for cells in column.cells):
        return "text"
    if is_fitted and name not in study.reference and is_measure(column):
        return "number"
    if is_computed and column.cells[0].is_text:  # what a query gives as text is never read again
        if column.present and column.present <= NUMBERS - {"padded", "padded decimal"}:
            column.cells[0].note("it holds numbers as text, so they are categories.")
        return "text"
    return found_type(column)


def _narrow(table: SourceTable, typed: dict[str, Typed], names: list[str]) -> None:
    """Keep a vector's components of 0 and 1 in a byte for each row, in place of eight."""
    if not names:
        return
    columns = {Sql(f"c{j}"): typed[name].values for j, name in enumerate(names)}
    stacked = Sql(f"({table.stack(columns)})")
    found = table.database.one("typing/switches", table=stacked, columns=list(columns))
    for name, is_switch in zip(names, found.are_switches, strict=True):
        if is_switch:
            cells, values = typed[name].column.cells, typed[name].values
            stored = [
                x.field.value if value == cast(x.field.value, "DOUBLE") else value
                for x, value in zip(cells, values, strict=True)
            ]
            typed[name] = Typed(typed[name].column, stored, "DOUBLE").cast("TINYINT")


def _check_not_rounded(column: Column) -> None:
    """Refuse labels that the query made decimals of, where 1.10 may have merged with 1.1."""
    cells = column.cells[0]
    value = cells.field.value
    if cells.field.type in FLOATS and cells.find(call("differs", value, call("floor", value))).rows:
        raise InputError(
            'The query makes the labels in "{}" from decimal numbers. List the source\'s column '
            "under categorical, or cast the result to VARCHAR.",
            column.name,
        )
