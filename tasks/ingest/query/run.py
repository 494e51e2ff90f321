"""Type a study's sources, and run its query on them and on nothing else."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import duckdb
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from manyarms.estimation.errors import InputError
from manyarms.sql import statement
from manyarms.tasks.ingest.columns.casting import as_found, as_labels, as_quantity, stacked
from manyarms.tasks.ingest.columns.cells import TEXT, Cells
from manyarms.tasks.ingest.query.tree import QueryPlan, plan_query
from manyarms.tasks.ingest.readers.numbers import as_mask, matches
from manyarms.tasks.ingest.readers.part import Part, Wanted, fold
from manyarms.tasks.ingest.source_table import SourceTable
from manyarms.tasks.study.settings import Study

# DuckDB would otherwise download extensions that a query asks for.
OFFLINE = {"autoinstall_known_extensions": False, "autoload_known_extensions": False}
PLAIN_INTEGER = r"^(0|-?[1-9]\d{0,17})$"
Tables = dict[str, dict[str, pa.ChunkedArray]]  # source -> column -> values


@dataclass(frozen=True)
class _Roles:
    """Folded names and patterns of the sources' columns, by how they must be typed."""

    labels: Wanted
    quantities: Wanted
    joined: set[str]
    used: Wanted


def run_query(study: Study, notes: list[str]) -> tuple[SourceTable, list[SourceTable]]:
    """The query's result, and the sources that it read."""
    with duckdb.connect(config=dict(OFFLINE)) as connection:
        plan = plan_query(connection, str(study.query), list(study.sources))
        roles = _roles(study, plan)
        wanted = Wanted(roles.used.names, everything=True)
        sources = [SourceTable.read(name, study, wanted, notes) for name in study.sources]
        tables = {source.name: _typed(source, roles, plan.columns) for source in sources}
        _restore_integers(tables, roles, plan)
        notes += _unmatched(tables, plan)
        for name, columns in tables.items():
            connection.register(name, pa.table(columns))
        connection.execute(statement("confine"))
        try:
            result = connection.sql(str(study.query)).to_arrow_table()
        except duckdb.Error as error:
            reason = " ".join(str(error).split("\n\n")[0].split())
            about_names = isinstance(error, duckdb.BinderException | duckdb.CatalogException)
            raise InputError(
                f"The query failed. {reason}", [] if about_names else [reason]
            ) from None
    if not result.num_rows:
        raise InputError("The query returned no rows. Check its joins and conditions.")
    header = result.column_names
    names = Wanted([*study.wanted_columns, *study.categorical]).among(header)
    Wanted().to_read(names, "The query's result")
    lines = np.arange(1, result.num_rows + 1)
    part = Part("The query's result", header, {name: result[name] for name in names}, lines)
    return SourceTable("query", [part], study, notes), sources


def _roles(study: Study, plan: QueryPlan) -> _Roles:
    def with_origins(names: Iterable[str | None]) -> Wanted:
        found = {fold(name) for name in names if name is not None}
        for _ in plan.renamed:
            found |= {old for new, old in plan.renamed if new in found}
        return Wanted(sorted(found))

    return _Roles(
        labels=with_origins([*study.label_columns, *study.key]),
        quantities=with_origins([study.outcome, study.sample_weight]),
        joined={name for pair in plan.joins for _, name in pair},
        used=Wanted([*plan.columns, *study.wanted_columns]),
    )


def _typed(source: SourceTable, roles: _Roles, spellings: list[str]) -> dict[str, pa.ChunkedArray]:
    """Columns that the study never mentions are left as text, and their faults are no matter."""
    spelt = {fold(name): name for name in spellings}
    header, table = source.header, {}
    used, labels = set(roles.used.among(header)), set(roles.labels.among(header))
    quantities = set(roles.quantities.among(header))
    for name in header:
        if name not in used:
            if all(name in part.columns for part in source.parts):
                table[name] = _as_it_is([part.columns[name] for part in source.parts])
            continue
        if (spelling := spelt.get(fold(name), name)) in table:
            raise InputError(f'{source.where}: two columns could be "{spelling}". Rename one.')
        names_things = name in labels or (fold(name) in roles.joined and name not in quantities)
        column = source.column(name, names_things)
        if names_things:
            table[spelling] = as_labels(column)
        elif name in quantities and not any(cells.stray.mean() > 0.5 for cells in column):
            table[spelling] = as_quantity(column)
        else:
            table[spelling] = _as_found_or_code(column)
    return table


def _as_it_is(parts: Sequence[pa.ChunkedArray]) -> pa.ChunkedArray:
    if len({part.type for part in parts}) > 1:
        parts = [part.cast(TEXT) for part in parts]
    return stacked(parts)


def _as_found_or_code(column: Sequence[Cells]) -> pa.ChunkedArray:
    """The query may yet use the column as a label, so 12E3 and very long numbers stay text."""
    if any(matches(cells.text, r"^(\d+[eE]\d+|\d{16,})$").any() for cells in column):
        return as_labels(column)
    values = as_found(column)
    if pa.types.is_floating(values.type):
        numbers = np.array(values.drop_null())
        if (np.abs(numbers) < 2**53).all() and not (numbers % 1).any():
            return values.cast(pa.int64())
    return values


def _restore_integers(tables: Tables, roles: _Roles, plan: QueryPlan) -> None:
    """Labels become integers where that loses nothing, so that `grade > 3` works.

    Columns that are compared stay text together: DuckDB would find "007" equal to 7.
    """
    textual, candidates = set(), []
    for columns in tables.values():
        for name in {
            *roles.labels.among(list(columns)),
            *Wanted([*roles.joined]).among([*columns]),
        }:
            values = columns[name]
            if values.type != TEXT:
                continue
            if fold(name) in roles.joined and _all(values, r"^\d+\.0$"):  # ids saved as floats
                values = columns[name] = pc.replace_substring(values, ".0", "")
            candidates.append((columns, name))
            if not _all(values, PLAIN_INTEGER):
                textual.add(fold(name))
    links = [*((left, right) for (_, left), (_, right) in plan.joins), *plan.renamed]
    for _ in links:
        textual |= {name for pair in links if textual & set(pair) for name in pair}
    for columns, name in candidates:
        if fold(name) not in textual:
            columns[name] = columns[name].cast(pa.int64())


def _all(text: pa.ChunkedArray, pattern: str) -> bool:
    return bool(matches(text.drop_null(), pattern).all())


def _unmatched(tables: Tables, plan: QueryPlan) -> list[str]:
    """Say how many rows each side of a join has with no partner, since a join may drop them."""
    notes = []
    for pair in dict.fromkeys(plan.joins):
        sides = [
            (source, name, values)
            for source, wanted in pair
            for name, values in tables.get(str(source), {}).items()
            if fold(name) == wanted
        ]
        if len(sides) == 2 and sides[0][2].type == sides[1][2].type:
            for (source, name, values), (other, _, partners) in (sides, sides[::-1]):
                if alone := (~as_mask(pc.is_in(values, partners.drop_null().unique()))).sum():
                    notes.append(f'{alone:,} rows of {source} have no "{name}" found in {other}.')
    return notes
