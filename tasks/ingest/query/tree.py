"""What a study's query reads, names and compares, taken from DuckDB's parse of it."""

import json
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import duckdb

from manyarms.estimation.errors import InputError, did_you_mean
from manyarms.sql import statement
from manyarms.tasks.ingest.readers.part import fold

HARMLESS_FUNCTIONS = {"range", "generate_series", "unnest"}
EQUALITIES = {"COMPARE_EQUAL", "COMPARE_NOT_DISTINCT_FROM"}
Node = dict[str, Any]
Reference = tuple[str | None, str]  # source, if the query says which; folded column name


@dataclass(frozen=True)
class QueryPlan:
    columns: list[str]  # as the query spells them
    renamed: list[tuple[str, str]]  # folded: new name, the column it comes from
    joins: list[tuple[Reference, Reference]]


def plan_query(connection: duckdb.DuckDBPyConnection, query: str, sources: list[str]) -> QueryPlan:
    parsed = connection.execute(statement("parse_query"), {"query": query}).fetchall()[0][0]
    tree = json.loads(parsed)
    if tree["error"] and tree["error_type"] == "parser":
        raise InputError(f"The query cannot be parsed: {tree['error_message']}")
    if tree["error"] or len(tree["statements"]) != 1:
        raise InputError("The query must be a single SELECT.")
    nodes = list(_nodes(tree))
    aliases = _check_tables(nodes, sources)
    using = [name for node in nodes for name in node.get("using_columns", [])]
    return QueryPlan(
        columns=[*(node["column_names"][-1] for node in nodes if _is_column(node)), *using],
        renamed=[
            (fold(node["alias"]), fold(node["column_names"][-1]))
            for node in nodes
            if _is_column(node) and node["alias"]
        ],
        joins=list(_joins(nodes, aliases)),
    )


def _nodes(tree: Any) -> Iterator[Node]:
    if isinstance(tree, dict):
        yield tree
    if isinstance(tree, dict | list):
        for branch in tree.values() if isinstance(tree, dict) else tree:
            yield from _nodes(branch)


def _is_column(node: Node) -> bool:
    return node.get("type") == "COLUMN_REF"


def _check_tables(nodes: list[Node], sources: list[str]) -> dict[str, str]:
    """Refuse anything but the sources, and return the source behind each alias."""
    known = {name.casefold(): name for name in sources}
    defined = {
        entry["key"].casefold()
        for node in nodes
        for entry in node.get("cte_map", {}).get("map", [])
    }
    aliases = dict(known)
    for node in nodes:
        if node.get("type") == "BASE_TABLE":
            name = ".".join(filter(None, (node["schema_name"], node["table_name"])))
            if name.casefold() in known:
                aliases[node["alias"].casefold()] = known[name.casefold()]
            elif name.casefold() not in defined:
                raise InputError(
                    f'The query reads "{name}", which is not a source.{did_you_mean(name, sources)}'
                )
        elif node.get("type") in ("TABLE_FUNCTION", "SHOW_REF"):
            name = node.get("function", {}).get("function_name", "the catalogue")
            if name not in HARMLESS_FUNCTIONS:
                raise InputError(f"The query may read the study's sources only, not {name}.")
    return aliases


def _joins(nodes: Iterable[Node], aliases: dict[str, str]) -> Iterator[tuple[Reference, Reference]]:
    def reference(node: Node) -> Reference:
        *table, column = node["column_names"]
        return aliases.get(table[-1].casefold()) if table else None, fold(column)

    def source_of(side: Node) -> str | None:
        return aliases.get(side["table_name"].casefold()) if "table_name" in side else None

    for node in nodes:
        for name in node.get("using_columns", []):
            left = node["left"]
            while left["type"] == "JOIN":
                left = left["left"]
            yield (source_of(left), fold(name)), (source_of(node["right"]), fold(name))
        sides = []
        if node.get("type") in EQUALITIES:
            sides = [node["left"], node["right"]]
        elif node.get("subquery_type") == "ANY":  # x IN (SELECT y ...)
            sides = [node["child"], *node["subquery"]["node"].get("select_list", [])[:1]]
        if len(sides) == 2 and all(map(_is_column, sides)):
            yield reference(sides[0]), reference(sides[1])
