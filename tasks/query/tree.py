"""DuckDB's parse of a query, as nested dicts: to walk, to change and to turn back into SQL."""

import json
from collections.abc import Callable, Iterator
from typing import Any

import duckdb

from manyarms.estimation.errors import InputError, public
from manyarms.sql.database import Database

Node = dict[str, Any]
Path = tuple[str | int, ...]  # the keys that lead to a node


def parse(database: Database, query: str) -> Node:
    """Parse a query, which must be a single SELECT."""
    parsed = database.one("query/parse_query", query=str(query)).answer
    tree = json.loads(parsed)
    if tree["error"] and tree["error_type"] == "parser":
        raise InputError("The query cannot be parsed: {}", public(tree["error_message"]))
    if tree["error"] or len(tree["statements"]) != 1:
        raise InputError("The query must be a single SELECT.")
    return tree["statements"][0]["node"]


def without_semicolon(query: str) -> str:
    """Cut off what ends a statement, so that the query can stand inside another."""
    text = query.encode()
    ends = [place for place, _ in duckdb.tokenize(query) if text[place : place + 1] == b";"]
    return text[: ends[0]].decode() if ends else query


def unparse(database: Database, node: Node) -> str:
    """Write a parsed query as SQL."""
    tree = json.dumps({"error": False, "statements": [{"node": node, "named_param_map": []}]})
    return database.one("query/unparse_query", tree=tree).answer


def bind_error(database: Database, query: str) -> dict[str, Any] | None:
    """Give DuckDB's reason why it cannot make a plan for a query, if it cannot."""
    answer = database.one("query/bind_query", query=query).answer
    error = json.loads(answer)
    # A plan over an Arrow table cannot be written out, but by then it has been made.
    return error if error["error"] and "Cannot serialize" not in error["error_message"] else None


def walk(tree: Any, path: Path = ()) -> Iterator[tuple[Path, Node]]:
    """Yield every node with its path, each before those inside it."""
    if isinstance(tree, dict):
        yield path, tree
    if isinstance(tree, dict | list):
        for key, branch in tree.items() if isinstance(tree, dict) else enumerate(tree):
            yield from walk(branch, (*path, key))


def nodes(tree: Any) -> Iterator[Node]:
    """Yield every node, each before those inside it."""
    return (node for _, node in walk(tree))


def at(tree: Any, path: Path) -> Any:
    """Give the part of a tree that lies at a path."""
    for key in path:
        tree = tree[key]
    return tree


def replaced(tree: Any, path: Path, new: Any) -> Any:
    """Copy a tree with `new` at `path`. Whatever is not on the way there is shared."""
    if not path:
        return new
    copy = tree.copy()
    copy[path[0]] = replaced(tree[path[0]], path[1:], new)
    return copy


def substituted(tree: Any, change: Callable[[Node], Node | None]) -> Any:
    """Copy a tree, replacing each outermost node that `change` gives a replacement for."""
    if isinstance(tree, dict):
        return change(tree) or {key: substituted(each, change) for key, each in tree.items()}
    return [substituted(each, change) for each in tree] if isinstance(tree, list) else tree


def shape(tree: Any) -> Any:
    """Give an expression without its name and place in the text, so that two can be compared."""
    if isinstance(tree, dict):
        ignored = ("alias", "query_location", "query_location_length")
        return {key: shape(each) for key, each in tree.items() if key not in ignored}
    return [shape(each) for each in tree] if isinstance(tree, list) else tree


def operands(node: Any, path: Path = ()) -> Iterator[Path]:
    """Yield the paths to an expression's direct operands, without its window or its filter."""
    for key, branch in node.items() if isinstance(node, dict) else enumerate(node):
        if key in ("partitions", "orders", "arg_orders", "order_bys", "filter", "type_expr"):
            continue
        if key == "subquery":
            if len(branch["node"].get("select_list", [])) == 1:
                yield (*path, key, "node", "select_list", 0)
        elif isinstance(branch, dict) and "class" in branch:
            yield (*path, key)
        elif isinstance(branch, dict | list):
            yield from operands(branch, (*path, key))


def is_column(node: Node) -> bool:
    """Say whether a node is a reference to a column."""
    return node.get("type") == "COLUMN_REF"


def column_names(tree: Any) -> list[str]:
    """List the columns that are named anywhere in a tree, as it spells them."""
    found = [node["column_names"][-1] for node in nodes(tree) if is_column(node)]
    found += [name for node in nodes(tree) for name in node.get("using_columns", [])]
    return list(dict.fromkeys(found))


def column(*names: str) -> Node:
    """Make a node that refers to a column, after the name of any table."""
    return {"class": "COLUMN_REF", "type": "COLUMN_REF", "column_names": [x for x in names if x]}


def constant(text: str, kind: str = "STRING") -> Node:
    """Make a node that is a constant of some kind."""
    return {"class": "CONSTANT", "type": "VALUE_CONSTANT", "literal": {"kind": kind, "text": text}}
