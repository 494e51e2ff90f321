"""Type a study's sources, and run its query on them and on nothing else."""

import json
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace

import duckdb

from manyarms.estimation.errors import Caution, InputError, Message, public, quoted
from manyarms.estimation.screening.records import Records
from manyarms.estimation.screening.totals import REMEDY, total_words
from manyarms.sql import Sql, cast, statement
from manyarms.sql.database import Database
from manyarms.tasks.query.arithmetic import mend_digit_dates
from manyarms.tasks.query.catalogue import Catalogued, declare_lookups, set_zone
from manyarms.tasks.query.joins import account_for_joins
from manyarms.tasks.query.names import Names, check_tables, origins
from manyarms.tasks.query.positional_names import with_places
from manyarms.tasks.query.tables import Offered, Uses, type_sources
from manyarms.tasks.query.tree import Node, column_names, nodes, parse, without_semicolon
from manyarms.tasks.query.type_casts import TypeCaster
from manyarms.tasks.read.formats.value_labels import shown_by_labels
from manyarms.tasks.read.names import Wanted, fold
from manyarms.tasks.read.source import SourceTable
from manyarms.tasks.read.staged import LINE, Field, StagedFile, column_at, typed_fields
from manyarms.tasks.study.settings import Study

RESULT = Message("The query's result")


def run_query(
    database: Database, study: Study, notes: list[Caution]
) -> tuple[SourceTable, list[SourceTable]]:
    """Return the query's result, and the sources that it read."""
    query = str(study.query)
    tree = parse(database, query)
    check_tables(tree, list(study.sources))
    names = Names.of(tree)
    wanted = _wanted(study, names, tree)
    sources = [
        SourceTable.read(database, name, source, wanted, study.missing_values, notes)
        for name, source in study.sources.items()
    ]
    if any(node.get("type") == "SET_OPERATION_NODE" for node in nodes(tree)):
        sources = _labelled_alike(sources)
    for source in sources:
        notes += _counted_twice(source, tree, wanted)
    names = with_places(names, tree, {each.name: each.header for each in sources}, notes)
    uses = Uses.of(study, names, _shared_columns(sources) if names.natural else [])
    offered = type_sources(sources, uses, names.unnamed)
    catalogue = [Catalogued(source, offered, names.columns) for source in sources]
    declare_lookups(database, offered)
    set_zone(database, offered)
    database.run("query/confine", folders=[str(database.scratch)])
    mender = _mended(database, query, catalogue, offered, names)
    result = _result(database, mender, study)
    database.run("query/release")
    outcome = origins([study.outcome], names.derived)
    notes += [*mender.notes, *account_for_joins(database, mender.tree, outcome, bool(study.key))]
    database.run("query/set_zone", zone="UTC")
    if not result.rows:
        lost = "".join(f" {note}" for note in notes if note.endswith("They are dropped."))
        raise InputError("The query returned no rows. Check its conditions.{}", public(lost))
    return _as_source(
        _with_spelled_dates(result, study, offered, names), study, sources, notes
    ), sources


def _wanted(study: Study, names: Names, tree: Node) -> Wanted:
    """Say which columns to read.

    One that only passes through the query, on its way to the fit, may be cast at once.
    """
    by_place = any(
        x.get("aliases") or x.get("column_name_alias") or x.get("setop_type") for x in nodes(tree)
    )
    is_traced = not (by_place or names.unnamed or names.natural)
    return Wanted(
        [*names.columns, *study.wanted_columns],
        everything=True,
        numbers=study.number_columns if is_traced else (),
        spelled=[*names.columns, *study.spelled_columns],
    )


def _counted_twice(source: SourceTable, tree: Node, wanted: Wanted) -> Iterator[Caution]:
    """Find what the result can no longer show.

    A query that tells files apart may expect them alike.
    """
    if not wanted.among(list(source.files[0].added)):
        yield from source.copied_files()
    sums = [node for node in nodes(tree) if node.get("function_name") == "sum"]
    others = source.others(column_names(tree))
    if others and Wanted(column_names(sums)).among(source.header):
        texts = {name: Sql(f"c{j}") for j, name in enumerate(others)}
        stacked = source.stack(
            {texts[x]: [cast(value, "VARCHAR") for value in others[x]] for x in others}
        )
        words = total_words(Records(source.database, Sql(f"({stacked})"), {}), texts)
        if marked := [x for x in words if any(y.is_clear or y.label == "All" for y in words[x])]:
            text = f"The query adds up rows of {source.name}, and some are labelled as a total in"
            yield Caution("possible_totals", f"{text} {quoted(marked)}. {REMEDY}")


def _labelled_alike(sources: list[SourceTable]) -> list[SourceTable]:
    """Make sources that are stacked share their value labels, as the files of one source do."""
    files = iter(shown_by_labels([file for source in sources for file in source.files]))
    return [replace(source, files=[next(files) for _ in source.files]) for source in sources]


def _shared_columns(sources: list[SourceTable]) -> list[str]:
    counts = Counter(fold(name) for source in sources for name in source.header)
    return [name for name, count in counts.items() if count > 1]


def _mended(
    database: Database,
    query: str,
    catalogue: list[Catalogued],
    offered: list[Offered],
    names: Names,
) -> TypeCaster:
    """Add the casts that the query needs.

    The difference of two dates is a number of days, unless the query needs an interval.
    """
    errors = []
    for dates_as in ("DATE", "TIMESTAMP"):
        for source in catalogue:
            source.declare(dates_as)
        mender = TypeCaster(database, query, offered, names)
        try:
            mender.mend()
            mend_digit_dates(mender)
        except InputError as error:
            errors.append(error)
        else:
            return mender
    raise errors[0]


def _result(database: Database, mender: TypeCaster, study: Study) -> StagedFile:
    """Store the columns that the study needs of the result, as if they were a file's."""
    wanted = Wanted([*study.wanted_columns, *study.categorical], components=study.component_columns)
    result, table = database.connection.sql(mender.query), database.new_name()
    header, types = result.columns, [str(kind) for kind in result.types]
    places = {name: header.index(name) for name in wanted.to_read(header, RESULT)}
    database.make_room(len(places))
    columns = {
        column_at(j): cast(Sql(f"#{j + 1}"), "VARCHAR" if types[j].endswith("')") else types[j])
        for j in places.values()
    }
    query = without_semicolon(mender.query)
    select = statement("query/keep_result", query=Sql(query), columns=columns or {LINE: 1})
    store = statement("session/create", kind=Sql("TABLE"), name=table, select=select)
    try:
        try:
            database.connection.execute(store)
        except duckdb.OutOfMemoryException:  # some aggregates, such as lists, cannot spill
            database.run("session/limit_memory", limit=None)
            database.connection.execute(store)
    except (duckdb.OutOfMemoryException, duckdb.IOException):
        raise
    except duckdb.Error as error:
        raise mender.failure(_as_told(error, len(store.rpartition(query)[0].encode()))) from None
    rows = database.counts([statement("session/select", table=table)])[0]
    return StagedFile(
        RESULT, table, Sql("(rowid + 1)"), rows, header, typed_fields(database, table, places)
    )


def _as_told(error: duckdb.Error, start: int) -> dict[str, str]:
    """Read DuckDB's account of an error in a statement, in which the query begins at `start`."""
    _, brace, rest = str(error).partition("{")
    try:
        told = json.loads(brace + rest)
    except ValueError:
        told = {"exception_message": str(error)}
    if "location" in told:
        place, length = json.loads(told["location"])
        told["location"] = json.dumps([place - start, length])
    return told | {"error_message": told["exception_message"]}


def _with_spelled_dates(
    result: StagedFile, study: Study, offered: list[Offered], names: Names
) -> StagedFile:
    """Spell each date that is a label as its file spells it."""
    fields = dict(result.fields)
    for name in Wanted(study.label_columns).among(list(fields)):
        behind = origins([name], names.renamed)
        own = [each for each in offered if fold(each.column.name) in behind]
        spellings = {str(day): text for each in own for day, text in each.spellings.items()}
        if fields[name].type == "DATE" and spellings:
            fields[name] = Field(
                statement("typing/relabel", label=fields[name].value, changes=spellings)
            )
    return replace(result, fields=fields)


def _as_source(
    result: StagedFile, study: Study, sources: list[SourceTable], notes: list[Caution]
) -> SourceTable:
    # The sources' missing values are gone already, and a computed -9 is not one of them.
    read = [name for source in sources for name in source.header]
    given = study.missing_values if isinstance(study.missing_values, dict) else {}
    missing = {key: codes for key, codes in given.items() if not Wanted([key]).among(read)}
    if any(source.decimal == "," for source in sources):  # for numbers that are still text
        result = replace(result, decimal=",", prefers_point=False)
    return SourceTable(
        sources[0].database, "query", [result], missing, notes, None if result.decimal else "."
    )
