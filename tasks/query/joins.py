"""Count the rows that each of a query's joins leaves without a partner, or repeats.

Rows that a condition on their own table leaves out were never meant to have a partner.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import count

import duckdb

from manyarms.estimation.errors import ROUTINE, Caution
from manyarms.sql import statement
from manyarms.sql.database import Database
from manyarms.tasks.query import tree as sql
from manyarms.tasks.query.tree import Node, Path
from manyarms.tasks.read.names import fold

ROW = "row of side "  # and a number: the column that numbers a table's rows
KEPT = {"LEFT": [0], "RIGHT": [1], "FULL": [0, 1], "OUTER": [0, 1], "ANTI": [0]}  # with no partner
LOST = "rows lost in a join"
LOOKUP = 5  # partners for each row, from which a table is one that is only looked up


def account_for_joins(
    database: Database, tree: Node, outcome: set[str], has_key: bool
) -> Iterator[Caution]:
    """Account for each join.

    `outcome` has the folded names of what the outcome is computed from.
    """
    for path, node in sql.walk(tree):
        if node.get("type") == "SELECT_NODE":
            around = [tree, *(sql.at(tree, path[: end + 1]) for end in range(len(path)))]
            may_repeat = has_key or any(map(_gathers_rows, around))
            select = _Select(database, node, _common_tables(tree, path), outcome, may_repeat)
            try:
                yield from select.joins(select.numbered(node["from_table"]), top=True)
                yield from select.filters()
            except duckdb.Error:  # as in rows that the query itself filters out first
                yield Caution(
                    LOST, "The rows that one of the query's joins drops could not be counted."
                )


def _gathers_rows(node: object) -> bool:
    """Say whether a SELECT makes one row of several, as it may of those that a join repeats."""
    if not isinstance(node, dict) or node.get("type") != "SELECT_NODE":
        return False
    is_distinct = any(each["type"] == "DISTINCT_MODIFIER" for each in node["modifiers"])
    is_grouped = node["group_expressions"] or node["aggregate_handling"] == "FORCE_AGGREGATES"
    return bool(is_distinct or is_grouped or node["qualify"])


def _common_tables(tree: Node, path: Path) -> list[Node]:
    """List the WITH tables that the SELECT at `path` can see, the innermost of each name."""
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
    database: Database
    node: Node
    common_tables: list[Node]
    outcome: set[str]
    may_repeat: bool  # a key, or the query itself, deals with records that a join repeats

    def __post_init__(self) -> None:
        self.numbers = count()
        self.conditions = _conjuncts(self.node["where_clause"])
        self.counting = sql.parse(self.database, statement("query/count_rows"))

    def numbered(self, table: Node) -> Node:
        """Give the FROM clause, with a column in each of its tables that numbers the rows."""
        if table["type"] == "JOIN":
            return table | {side: self.numbered(table[side]) for side in ("left", "right")}
        select = sql.parse(self.database, statement("query/number_rows"))
        select["from_table"] = table
        select["select_list"][1]["alias"] = row = f"{ROW}{next(self.numbers)}"
        alias = table.get("alias") or table.get("table_name", "")
        name = table.get("table_name") or table.get("alias") or "a subquery"
        tables = [n.get("table_name") for n in sql.nodes(self.node["from_table"])]
        if tables.count(name) > 1 and alias != name:  # joined to itself
            name = f"{name} (as {alias})"
        subquery = {"node": select, "named_param_map": []}
        return {"type": "SUBQUERY", "alias": alias, "subquery": subquery, "of": (name, row)}

    def joins(self, table: Node, top: bool = False) -> Iterator[Caution]:
        if table["type"] != "JOIN":
            return
        sides, conditions = [table["left"], table["right"]], []
        if table["ref_type"] == "CROSS":  # its conditions are in WHERE
            sides = _crossed(table)
            conditions = self._linking(table, sides) if top else []
        for side in sides:
            yield from self.joins(side)
        yield from self._account(table, sides, conditions)

    def filters(self) -> Iterator[Caution]:
        """Count the rows that IN and EXISTS leave out, since those are joins too."""
        table = self.node["from_table"]
        tests = [c for c in self.conditions if any(map(_tests_subquery, sql.nodes(c)))]
        if tests and table.get("ref_type") == "CROSS":
            base = [c for c in self._linking(table, _crossed(table)) if c not in tests]
        else:
            base = []
        for test in tests:
            before, after = self._count(table, base), self._count(table, [*base, test])
            if before and after and (lost := before[0] - after[0]):
                text = (
                    f"{lost:,} rows of {_name(self.numbered(table))} are dropped by a test of "
                    f"{_quoted(sql.column_names(test)[:1])} against a subquery."
                )
                yield Caution(ROUTINE if test["type"] == "OPERATOR_NOT" else LOST, text)

    def _account(self, join: Node, sides: list[Node], conditions: list[Node]) -> Iterator[Caution]:
        sizes = [found[0] if (found := self._count(side)) else None for side in sides]
        if join["ref_type"] == "CROSS" and not conditions and None not in sizes:
            if sum(size != 1 for size in sizes) > 1:
                listed = " and ".join(
                    f"{n:,} of {_name(s)}" for n, s in zip(sizes, sides, strict=True)
                )
                text = f"A join with no condition pairs every row with every other: {listed}."
                yield self._repeated(text, any(map(self._gives_outcome, sides)))
            return
        inner, kind = join | {"join_type": "INNER"}, join["join_type"]
        if not (counts := self._count(inner, conditions, sides)):
            return
        pairs, *matched = counts
        if kind == "ANTI":
            if matched[0]:
                left, right = map(_name, sides)
                yield Caution(
                    ROUTINE, f"{matched[0]:,} rows of {left} are dropped, as they match {right}."
                )
            return
        lost = [
            self._unmatched(join, j, sides, conditions) if size and size > matched[j] else (0, 0)
            for j, size in enumerate(sizes)
        ]
        for j, side in enumerate(sides):
            rows, outside = lost[j]
            others = " and ".join(_name(other) for other in sides if other is not side)
            keys, is_kept = self._keys(join, side, conditions), j in KEPT.get(kind, [])
            fate = "They are kept, with missing values." if is_kept else "They are dropped."
            if outside:
                yield Caution(
                    ROUTINE,
                    f"{outside:,} rows of {_name(side)} lie outside what {others} covers. {fate}",
                )
            if rows:
                if is_kept:  # what they lack is told with the column that lacks it
                    expected = rows <= matched[j] and not lost[1 - j][0]
                else:
                    is_lookup = (
                        kind in KEPT or 0 < LOOKUP * matched[j] <= pairs or _is_self_join(sides)
                    )
                    expected = is_lookup and not self._gives_outcome(side)
                text = f"{rows:,} rows of {_name(side)} have no {keys} found in {others}. {fate}"
                yield Caution(ROUTINE if expected else LOST, text)
        if kind != "SEMI" and pairs > matched[0]:
            yield from self._repeats(inner, sides, conditions, sizes)

    def _unmatched(
        self, join: Node, j: int, sides: list[Node], conditions: list[Node]
    ) -> tuple[int, int]:
        """Count a side's rows that miss a partner, and those whose year has none before it."""
        side, kind, inner = sides[j], join["join_type"], join | {"join_type": "INNER"}
        if kind == "SEMI" and j:
            return 0, 0
        given = _conjuncts(join["condition"])
        own = self._own(side, [*self.conditions, *given])
        size, found = self._count(side, own), self._count(inner, [*conditions, *own], [side])
        if not size or not found:
            return 0, 0
        lags = [each for each in given if _is_lag(each) and each not in own]
        if not lags or not _is_self_join(sides) or join["ref_type"] != "REGULAR":
            return size[0] - found[1], 0
        other = sides[1 - j]
        reach = join | {"left": side, "right": other, "join_type": "SEMI", "condition": lags[0]}
        within = (self._count(reach, own) or size)[0]
        return within - found[1], size[0] - within

    def _repeats(
        self, inner: Node, sides: list[Node], conditions: list[Node], sizes: list[int | None]
    ) -> Iterator[Caution]:
        """Report the rows that a join repeats, among those that WHERE keeps.

        The rows of a table that is only looked up are meant to repeat.
        """
        kept = [*conditions, *self._own(inner, self.conditions)]
        pairs, *matched = self._count(inner, kept, sides) or [0]
        for side, size, rows in zip(sides, sizes, matched, strict=False):
            if size and pairs > max(matched[0], rows):
                others = " and ".join(_name(other) for other in sides if other is not side)
                text = (
                    f"Rows of {_name(side)} match several rows of {others}, so the join makes "
                    f"{pairs:,} of {rows:,}: {pairs - rows:,} rows more."
                )
                is_fitted = self._gives_outcome(side) or pairs > max(matched)
                yield self._repeated(text, is_fitted)

    def _repeated(self, text: str, are_records: bool) -> Caution:
        if not are_records:
            return Caution(ROUTINE, text)
        if self.may_repeat:
            return Caution("rows repeated in a join", text)
        remedy = "Each is then counted as a record. Make the other side unique, or add a condition."
        return Caution("join_repeats", f"{text} {remedy}")

    def _own(self, table: Node, conditions: list[Node]) -> list[Node]:
        """Give the conditions that need no other table than this."""
        return [each for each in conditions if self._binds(table, each)]

    def _gives_outcome(self, side: Node) -> bool:
        columns: list[Node] = []
        for item in self.node["select_list"]:
            names = [item["alias"]] if item["alias"] else sql.column_names(item)
            if item["type"] == "STAR":
                columns += [sql.column(item["relation_name"], name) for name in self.outcome]
            elif self.outcome.intersection(map(fold, names)):
                columns += filter(sql.is_column, sql.nodes(item))
        return bool(self._own(side, columns))

    def _keys(self, join: Node, side: Node, conditions: list[Node]) -> str:
        """Name the columns of one side that the join compares with the other's."""
        if join["using_columns"]:
            return _quoted(join["using_columns"])
        linking = [
            x for x in (*_conjuncts(join["condition"]), *conditions) if not self._binds(side, x)
        ]
        own = [
            x["column_names"][-1]
            for x in self._own(side, list(filter(sql.is_column, sql.nodes(linking))))
        ]
        return _quoted(list({fold(name): name for name in own}.values())) or "partner"

    def _linking(self, join: Node, sides: list[Node]) -> list[Node]:
        """Give the conditions that need more than one side of a join."""
        return [
            condition
            for condition in self.conditions
            if self._binds(join, condition) and not any(self._binds(s, condition) for s in sides)
        ]

    def _binds(self, table: Node, expression: Node) -> bool:
        query = self._query(table, [], [expression])
        return sql.bind_error(self.database, query) is None

    def _count(
        self, table: Node, conditions: list[Node] | None = None, sides: list[Node] | None = None
    ) -> list[int] | None:
        """Count a table's rows under some conditions, and the different rows of its `sides`.

        Give None if the table needs a row from outside, as a lateral or correlated one does.
        """
        every, different = self.counting["select_list"]
        numbers = ("arguments", 0, "expression", "arguments")
        counts = [sql.replaced(different, numbers, _row_numbers(side)) for side in sides or []]
        query = self._query(table, conditions or [], [every, *counts])
        if sql.bind_error(self.database, query):
            return None
        return list(self.database.connection.execute(query).fetchall()[0])

    def _query(self, table: Node, conditions: list[Node], columns: list[Node]) -> str:
        both = {"class": "CONJUNCTION", "type": "CONJUNCTION_AND", "children": conditions}
        select = self.counting | {
            "cte_map": {"map": self.common_tables},
            "select_list": columns,
            "from_table": table,
            "where_clause": both if len(conditions) > 1 else next(iter(conditions), None),
        }
        return sql.unparse(self.database, select)


def _leaves(table: Node) -> Iterator[tuple[str, str]]:
    """Yield the name and the numbering column of each table whose columns a join gives."""
    if table["type"] != "JOIN":
        yield table["of"]
        return
    yield from _leaves(table["left"])
    if table["join_type"] not in ("SEMI", "ANTI"):
        yield from _leaves(table["right"])


def _name(table: Node) -> str:
    first, *others = (name for name, _ in _leaves(table))
    return f"{first} (joined to {', '.join(others)})" if others else first


def _is_self_join(sides: list[Node]) -> bool:
    first, *others = ({name.split(" (as ")[0] for name, _ in _leaves(side)} for side in sides)
    return any(first & other for other in others)


def _is_lag(condition: Node) -> bool:
    """Say whether a condition is a lag, such as earlier.year = now.year - 1."""
    shifts = any(node.get("function_name") in ("+", "-") for node in sql.nodes(condition))
    return shifts and condition["type"] == "COMPARE_EQUAL"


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
