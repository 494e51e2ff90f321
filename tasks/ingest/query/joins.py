"""Count the rows that each of a query's joins leaves without a partner, or repeats."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import count

import duckdb

from manyarms.sql import statement
from manyarms.tasks.ingest.engine import Connection
from manyarms.tasks.ingest.query import tree as sql
from manyarms.tasks.ingest.query.tree import Node, Path
from manyarms.tasks.ingest.readers.part import fold

ROW = "row of side "  # and a number: the column that numbers a table's rows
KEPT = {"LEFT": [0], "RIGHT": [1], "FULL": [0, 1], "OUTER": [0, 1], "ANTI": [0]}  # with no partner


def account_for_joins(connection: Connection, tree: Node) -> Iterator[str]:
    for path, node in sql.walk(tree):
        if node.get("type") == "SELECT_NODE":
            select = _Select(connection, node, _common_tables(tree, path))
            try:
                yield from select.joins(select.numbered(node["from_table"]), top=True)
                yield from select.filters()
            except duckdb.Error:  # as in rows that the query itself filters out first
                yield "The rows that one of the query's joins drops could not be counted."


def _common_tables(tree: Node, path: Path) -> list[Node]:
    """The WITH tables that the SELECT at `path` can see, the innermost of each name."""
    seen: dict[str, Node] = {}
    for end in range(len(path) + 1):
        node = sql.at(tree, path[:end])
        if isinstance(node, dict) and "cte_map" in node:
            entries = node["cte_map"]["map"]
            if path[end : end + 2] == ("cte_map", "map"):  # those before its own
                entries = entries[: int(path[end + 2])]
            seen |= {entry["key"].casefold(): entry for entry in entries}
    return list(seen.values())


@dataclass
class _Select:
    connection: Connection
    node: Node
    common_tables: list[Node]

    def __post_init__(self) -> None:
        self.numbers = count()
        self.conditions = _conjuncts(self.node["where_clause"])
        self.counting = sql.parse(self.connection, statement("count_rows"))

    def numbered(self, table: Node) -> Node:
        """The FROM clause, with a column in each of its tables that numbers the rows."""
        if table["type"] == "JOIN":
            return table | {side: self.numbered(table[side]) for side in ("left", "right")}
        select = sql.parse(self.connection, statement("number_rows"))
        select["from_table"] = table
        select["select_list"][1]["alias"] = row = f"{ROW}{next(self.numbers)}"
        alias = table.get("alias") or table.get("table_name", "")
        name = table.get("table_name") or table.get("alias") or "a subquery"
        tables = [n.get("table_name") for n in sql.nodes(self.node["from_table"])]
        if tables.count(name) > 1 and alias != name:  # joined to itself
            name = f"{name} (as {alias})"
        subquery = {"node": select, "named_param_map": []}
        return {"type": "SUBQUERY", "alias": alias, "subquery": subquery, "of": (name, row)}

    def joins(self, table: Node, top: bool = False) -> Iterator[str]:
        if table["type"] != "JOIN":
            return
        sides, conditions = [table["left"], table["right"]], []
        if table["ref_type"] == "CROSS":  # its conditions are in WHERE
            sides = _crossed(table)
            conditions = self._linking(table, sides) if top else []
        for side in sides:
            yield from self.joins(side)
        yield from self._account(table, sides, conditions)

    def filters(self) -> Iterator[str]:
        """IN and EXISTS are joins too."""
        table = self.node["from_table"]
        tests = [c for c in self.conditions if any(map(_tests_subquery, sql.nodes(c)))]
        if tests and table.get("ref_type") == "CROSS":
            base = [c for c in self._linking(table, _crossed(table)) if c not in tests]
        else:
            base = []
        for test in tests:
            before, after = self._count(table, base), self._count(table, [*base, test])
            if before and after and (lost := before[0] - after[0]):
                yield (
                    f"{lost:,} rows of {_name(self.numbered(table))} are dropped by a test of "
                    f"{_quoted(sql.column_names(test)[:1])} against a subquery."
                )

    def _account(self, join: Node, sides: list[Node], conditions: list[Node]) -> Iterator[str]:
        sizes = [found[0] if (found := self._count(side)) else None for side in sides]
        if join["ref_type"] == "CROSS" and not conditions and None not in sizes:
            if sum(size != 1 for size in sizes) > 1:
                listed = " and ".join(
                    f"{n:,} of {_name(s)}" for n, s in zip(sizes, sides, strict=True)
                )
                yield f"A join with no condition pairs every row with every other: {listed}."
            return
        if not (counts := self._count(join | {"join_type": "INNER"}, conditions, sides)):
            return
        pairs, *matched = counts
        kind = join["join_type"]
        for j, (side, size) in enumerate(zip(sides, sizes, strict=True)):
            others = " and ".join(_name(other) for other in sides if other is not side)
            name, keys = _name(side), self._keys(join, side, conditions)
            if kind == "ANTI":
                if j == 0 and matched[0]:
                    yield f"{matched[0]:,} rows of {name} are dropped, as they match {others}."
                continue
            if size and size > matched[j] and not (kind == "SEMI" and j):
                fate = "are kept, with missing values" if j in KEPT.get(kind, []) else "are dropped"
                yield (
                    f"{size - matched[j]:,} rows of {name} have no {keys} found in {others}. "
                    f"They {fate}."
                )
            # The rows of a table that is only looked up are meant to repeat.
            if (
                size
                and kind != "SEMI"
                and pairs > max(matched[0], matched[j])
                and pairs > matched[j]
            ):
                yield (
                    f"Rows of {name} match several rows of {others}, so the join makes {pairs:,} "
                    f"of {matched[j]:,}: {pairs - matched[j]:,} rows more."
                )

    def _keys(self, join: Node, side: Node, conditions: list[Node]) -> str:
        """The columns of this side that the join compares."""
        if join["using_columns"]:
            return _quoted(join["using_columns"])
        columns = [n for n in sql.nodes([join["condition"], conditions]) if sql.is_column(n)]
        own = [n["column_names"][-1] for n in columns if self._binds(side, n)]
        return _quoted(list({fold(name): name for name in own}.values())) or "partner"

    def _linking(self, join: Node, sides: list[Node]) -> list[Node]:
        """The conditions that need more than one side."""
        return [
            condition
            for condition in self.conditions
            if self._binds(join, condition) and not any(self._binds(s, condition) for s in sides)
        ]

    def _binds(self, table: Node, expression: Node) -> bool:
        query = self._query(table, [], [expression])
        return sql.bind_error(self.connection, query) is None

    def _count(
        self, table: Node, conditions: list[Node] | None = None, sides: list[Node] | None = None
    ) -> list[int] | None:
        """None if the table needs a row from outside, as a lateral or correlated one does."""
        every, different = self.counting["select_list"]
        numbers = ("arguments", 0, "expression", "arguments")
        counts = [sql.replaced(different, numbers, _row_numbers(side)) for side in sides or []]
        query = self._query(table, conditions or [], [every, *counts])
        if sql.bind_error(self.connection, query):
            return None
        return list(self.connection.execute(query).fetchall()[0])

    def _query(self, table: Node, conditions: list[Node], columns: list[Node]) -> str:
        both = {"class": "CONJUNCTION", "type": "CONJUNCTION_AND", "children": conditions}
        select = self.counting | {
            "cte_map": {"map": self.common_tables},
            "select_list": columns,
            "from_table": table,
            "where_clause": both if len(conditions) > 1 else next(iter(conditions), None),
        }
        return sql.unparse(self.connection, select)


def _leaves(table: Node) -> Iterator[tuple[str, str]]:
    """The name and the numbering column of each table whose columns a join gives."""
    if table["type"] != "JOIN":
        yield table["of"]
        return
    yield from _leaves(table["left"])
    if table["join_type"] not in ("SEMI", "ANTI"):
        yield from _leaves(table["right"])


def _name(table: Node) -> str:
    first, *others = (name for name, _ in _leaves(table))
    return f"{first} (joined to {', '.join(others)})" if others else first


def _row_numbers(table: Node) -> list[Node]:
    return [{"name": "", "expression": sql.column(row)} for _, row in _leaves(table)]


def _crossed(table: Node) -> list[Node]:
    if table.get("ref_type") != "CROSS":
        return [table]
    return [*_crossed(table["left"]), *_crossed(table["right"])]


def _conjuncts(condition: Node | None) -> list[Node]:
    if condition is None or condition["type"] != "CONJUNCTION_AND":
        return [condition] if condition else []
    return [each for child in condition["children"] for each in _conjuncts(child)]


def _tests_subquery(node: Node) -> bool:
    return node.get("subquery_type") in ("ANY", "EXISTS", "NOT_EXISTS")


def _quoted(names: list[str]) -> str:
    return " and ".join(f'"{name}"' for name in names)
