"""Type a study's sources, and run its query on them and on nothing else."""

import json
from collections import Counter
from dataclasses import replace

import duckdb
import pyarrow as pa
import pyarrow.compute as pc

from manyarms.estimation.errors import InputError
from manyarms.sql import statement
from manyarms.tasks.ingest.columns.cells import TEXT
from manyarms.tasks.ingest.columns.stacks import Stacks
from manyarms.tasks.ingest.engine import Connection, as_table, connect
from manyarms.tasks.ingest.query.arithmetic import mend_digit_dates
from manyarms.tasks.ingest.query.catalogue import declare, declare_lookups, set_zone
from manyarms.tasks.ingest.query.joins import account_for_joins
from manyarms.tasks.ingest.query.mend import Mender
from manyarms.tasks.ingest.query.names import Names, check_tables, origins
from manyarms.tasks.ingest.query.places import with_places
from manyarms.tasks.ingest.query.tables import Typed, Uses, type_sources
from manyarms.tasks.ingest.query.tree import Node, column_names, nodes, parse
from manyarms.tasks.ingest.readers.part import Part, Wanted, fold
from manyarms.tasks.ingest.readers.value_labels import with_value_labels
from manyarms.tasks.ingest.repeats import copied_files
from manyarms.tasks.ingest.source_table import SourceTable
from manyarms.tasks.ingest.totals import MOST_ROWS, summed_totals
from manyarms.tasks.study.settings import Study

RESULT = "The query's result"


def run_query(study: Study, notes: list[str]) -> tuple[SourceTable, list[SourceTable]]:
    """The query's result, and the sources that it read."""
    query = str(study.query)
    with connect() as connection:
        tree = parse(connection, query)
        check_tables(tree, list(study.sources))
        names = Names.of(tree)
        wanted = Wanted([*names.columns, *study.wanted_columns], everything=True)
        sources = [
            SourceTable.read(name, source, wanted, study.missing_values, notes)
            for name, source in study.sources.items()
        ]
        if any(node.get("type") == "SET_OPERATION_NODE" for node in nodes(tree)):
            sources = _labelled_alike(sources)
        stacks = Stacks(connection)
        for source in sources:
            notes += _counted_twice(stacks, source, tree, wanted)
        names = with_places(names, tree, {each.name: each.header for each in sources}, notes)
        uses = Uses.of(study, names, _shared_columns(sources) if names.natural else [])
        typed = type_sources(stacks, sources, uses, names.unnamed)
        declare_lookups(connection, typed)
        set_zone(connection, typed)
        connection.execute(statement("confine"))
        mender = _mended(connection, query, sources, typed, names)
        result = _result(connection, mender)
        connection.execute(statement("count_in_parallel"))
        outcome = origins([study.outcome], names.derived)
        notes += [*mender.notes, *account_for_joins(connection, mender.tree, outcome)]
    if not result.num_rows:
        lost = [note for note in notes if note.endswith("They are dropped.")]
        raise InputError(" ".join(["The query returned no rows. Check its conditions.", *lost]))
    return _as_source(result, study, sources, typed, names, notes), sources


def _counted_twice(stacks: Stacks, source: SourceTable, tree: Node, wanted: Wanted) -> list[str]:
    """What the result can no longer show. A query that tells files apart may expect them alike."""
    notes: list[str] = []
    if not wanted.among(list(source.parts[0].added)):
        notes += copied_files(stacks.connection, source)
    sums = [node for node in nodes(tree) if node.get("function_name") == "sum"]
    if Wanted(column_names(sums)).among(source.header):
        notes += summed_totals(stacks, source, column_names(tree))
    return notes


def _labelled_alike(sources: list[SourceTable]) -> list[SourceTable]:
    """Sources that are stacked share their value labels, as the files of one source do."""
    parts = iter(with_value_labels([part for source in sources for part in source.parts]))
    return [replace(source, parts=[next(parts) for _ in source.parts]) for source in sources]


def _shared_columns(sources: list[SourceTable]) -> list[str]:
    counts = Counter(fold(name) for source in sources for name in source.header)
    return [name for name, count in counts.items() if count > 1]


def _mended(
    connection: Connection, query: str, sources: list[SourceTable], typed: list[Typed], names: Names
) -> Mender:
    """The difference of two dates is a number of days, unless the query needs an interval."""
    errors = []
    for dates_as in ("DATE", "TIMESTAMP"):
        for source in sources:
            declare(connection, source, typed, names.columns, dates_as)
        mender = Mender(connection, query, typed, names)
        try:
            mender.mend()
            mend_digit_dates(mender)
        except InputError as error:
            errors.append(error)
        else:
            return mender
    raise errors[0]


def _result(connection: Connection, mender: Mender) -> pa.Table:
    try:
        connection.execute(statement("errors_with_places"))
        return as_table(connection.sql(mender.query))
    except duckdb.Error as error:
        _, brace, rest = str(error).partition("{")
        try:
            told = json.loads(brace + rest)
        except ValueError:
            told = {"exception_message": str(error)}
        problem = told | {"error_message": told["exception_message"]}
        raise mender.failure(problem) from None


def _as_source(
    result: pa.Table,
    study: Study,
    sources: list[SourceTable],
    typed: list[Typed],
    names: Names,
    notes: list[str],
) -> SourceTable:
    header = result.column_names
    wanted = Wanted(
        [*study.wanted_columns, *study.categorical],
        components=study.component_columns,
        others=result.num_rows <= MOST_ROWS,
    )
    labels = Wanted(study.label_columns).among(header)
    columns = {}
    for name in wanted.to_read(header, RESULT):
        values = result[name]
        columns[name] = values.cast(TEXT) if pa.types.is_dictionary(values.type) else values
        if name in labels and pa.types.is_date(values.type):
            behind = origins([name], names.renamed)
            columns[name] = _as_spelled(values, [t for t in typed if fold(t.column.name) in behind])
    part = Part(RESULT, header, columns, range(1, result.num_rows + 1))
    # The sources' missing values are gone already, and a computed -9 is not one of them.
    read = [name for source in sources for name in source.header]
    given = study.missing_values if isinstance(study.missing_values, dict) else {}
    missing = {key: codes for key, codes in given.items() if not Wanted([key]).among(read)}
    if any(source.decimal == "," for source in sources):  # for numbers that are still text
        part = replace(part, decimal=",", prefers_point=False)
    return SourceTable("query", [part], missing, notes, None if part.decimal else ".")


def _as_spelled(dates: pa.ChunkedArray, origin: list[Typed]) -> pa.ChunkedArray:
    """A date that is a label is published as its file spells it."""
    spellings = {day: text for each in origin for day, text in each.spellings.items()}
    place = pc.index_in(dates, pa.array(list(spellings), dates.type))
    spelled = pa.array(list(spellings.values()), TEXT).take(place)
    return spelled if spelled.null_count == dates.null_count else dates.cast(TEXT)
