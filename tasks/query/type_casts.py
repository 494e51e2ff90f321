"""Make a query mean what it says where it uses a column as a type that the column is not.

Each mend is local: `school LIKE '1%'` sees digits as text, while `school < 200` still sees a
number. What has no one clear meaning is refused, with the column's name.
"""

import json
import re
from collections.abc import Iterator
from itertools import product
from typing import Any

from manyarms.estimation.errors import Caution, InputError, public
from manyarms.sql import statement
from manyarms.sql.database import Database
from manyarms.tasks.query import tree as sql
from manyarms.tasks.query.names import ORDERINGS, Names, origins
from manyarms.tasks.query.tables import Offered
from manyarms.tasks.query.tree import Node, Path
from manyarms.tasks.read.names import fold

INTEGER_TYPES = (
    "BIGINT",
    "INTEGER",
    "SMALLINT",
    "TINYINT",
    "HUGEINT",
    "UBIGINT",
    "INTEGER_LITERAL",
)
NUMBER_TYPES = (*INTEGER_TYPES, "DOUBLE", "FLOAT", "DECIMAL")
EQUALITIES = {
    *("COMPARE_EQUAL", "COMPARE_NOTEQUAL", "COMPARE_IN", "COMPARE_NOT_IN"),
    *("COMPARE_DISTINCT_FROM", "COMPARE_NOT_DISTINCT_FROM"),
}
MOST_OPERANDS = 6  # of one function, whose mends are tried in every combination
REMEDY = 'Cast it in the query, or give it a type in its source, such as types = {{ {} = "{}" }}.'


class TypeCaster:
    """A parsed query, to which casts are added wherever an operand has one clear meaning."""

    def __init__(self, database: Database, query: str, typed: list[Offered], names: Names) -> None:
        self.database, self.typed, self.names = database, typed, names
        self.query, self.tree = query, sql.parse(database, query)
        self.notes: list[Caution] = []
        mends = sql.parse(database, statement("query/mends"))["select_list"]
        self.mends = {node["alias"]: node | {"alias": ""} for node in mends}

    def mend(self) -> None:
        """Mend what DuckDB refuses, and then what it would accept and get wrong."""
        while error := sql.bind_error(self.database, self.query):
            if not any(self._mend_refused(path, error) for path in self._suspects(error)):
                raise self.failure(error)
        paths = [path for path, node in sql.walk(self.tree) if _compares(node) or _casts(node)]
        for path in reversed(paths):  # inner ones first, as a mend moves what is inside it
            self._mend_accepted(path)

    def failure(self, error: dict[str, Any]) -> InputError:
        """Turn DuckDB's error into one that names the column at fault, and the remedy."""
        reason = " ".join(re.split(r"\n\n|Candidate functions", error["error_message"])[0].split())
        reason = re.sub(r"ENUM\(('([^']|'')*',? ?)*\)", "ENUM", reason)  # it lists the labels
        for path in self._suspects(error):
            for each in self.origins(sql.at(self.tree, path)):
                name, other = each.column.name, "number" if each.is_text else "text"
                return InputError(
                    'The query cannot use column "{}" of {}, which holds {}, as it does. {} DuckDB '
                    "said: {}",
                    public(name),
                    each.source,
                    public(_contents(each)),
                    public(REMEDY.format(json.dumps(name), other)),
                    reason,
                )
        return InputError("The query failed. {}", reason)

    def _suspects(self, error: dict[str, Any]) -> list[Path]:
        """Give the expression at an error's place, and the one that holds it."""
        expressions = [(path, node) for path, node in sql.walk(self.tree) if "class" in node]
        if error.get("error_subtype") == "COLUMN_NOT_FOUND" or "GROUP BY" in error["error_message"]:
            return []
        if "location" not in error:
            return [path for path, node in expressions if node["type"] == "ARRAY_SLICE"]
        place = json.loads(error["location"])
        found = [
            path
            for path, node in expressions
            if [node.get("query_location"), node.get("query_location_length")] == place
        ]
        around = [path for path, _ in expressions if found and found[0][: len(path)] == path]
        return around[::-1][:2]

    def _mend_refused(self, path: Path, error: dict[str, Any]) -> bool:
        """Try the ways to see each operand, fewest changes first, until the error moves on."""
        node = sql.at(self.tree, path)
        choices = [
            [(inner, None), *((inner, new) for new in self._views(node, path + inner))]
            for inner in sql.operands(node)
        ]
        choices = [each for each in choices if len(each) > 1][:MOST_OPERANDS]
        before = self.query, self.tree
        for choice in sorted(product(*choices), key=lambda c: sum(bool(new) for _, new in c))[1:]:
            self.change(path, {inner: new for inner, new in choice if new})
            left = sql.bind_error(self.database, self.query)
            if left is None or _has_moved(error, left, path, self._suspects(left)[:1]):
                return True
            self.query, self.tree = before
        return False

    def _views(self, node: Node, path: Path) -> Iterator[Node]:
        """Yield the operand at `path` as each other type in which it has one clear meaning."""
        operand = sql.at(self.tree, path)
        if not sql.column_names(operand):
            return
        kind = self.type_of(path)
        is_call = node["class"] in ("FUNCTION", "WINDOW") or node["type"].startswith("ARRAY")
        wants_number = is_call or node["type"] in ORDERINGS or node.get("subquery_type") == "ANY"
        merges = node.get("subquery_type") and any(each.twins for each in self.origins(operand))
        number = self._as_number(operand, kind)
        if number and not merges and (wants_number or self._coded(operand)):
            yield number
        if kind == "BOOLEAN":
            yield self._filled("count", operand)
        if kind in (*INTEGER_TYPES, "TIME") and (is_call or node.get("subquery_type") == "ANY"):
            yield self._filled("text", operand)
        if kind.startswith(("DATE", "TIMESTAMP")) and is_call:
            yield from self._as_spelled(operand)

    def _as_number(self, operand: Node, kind: str) -> Node | None:
        if kind.startswith("ENUM") and (coded := self._coded(operand)):
            return self._filled("code", operand, f"codes {self.typed.index(coded)}")
        text = [each for each in self.origins(operand) if each.is_text]
        holds_words = sql.is_column(operand) and not all(each.numeric for each in text)
        if holds_words or not kind.startswith(("VARCHAR", "ENUM")):
            return None
        whole = text and all(each.whole for each in text)
        return self._filled("integer" if whole else "number", operand)

    def _as_spelled(self, operand: Node) -> Iterator[Node]:
        dates = [each for each in self.origins(operand) if not each.is_text]
        if not any(t.spellings for t in dates) and not any(t.column.present for t in dates):
            yield self._filled("text", operand)
        elif dates[0].spellings:
            is_iso = all(text == str(day) for day, text in dates[0].spellings.items())
            lookup = f"spellings {self.typed.index(dates[0])}"
            yield self._filled("text" if is_iso else "spelling", operand, lookup)

    def _mend_accepted(self, path: Path) -> None:
        node = sql.at(self.tree, path)
        sides = {inner: sql.at(node, inner) for inner in sql.operands(node)}
        if not any(t.is_text or t.spellings for each in sides.values() for t in self.origins(each)):
            return
        kinds = {inner: self.type_of(path + inner) for inner in sides}
        texts = [inner for inner, kind in kinds.items() if kind.startswith(("VARCHAR", "ENUM"))]
        numbers = [inner for inner, kind in kinds.items() if kind.startswith(NUMBER_TYPES)]
        literals = {i: side["literal"]["text"] for i, side in sides.items() if kinds[i] == "STRING"}
        coded = {i: c for i in texts if kinds[i] != "VARCHAR" and (c := self._coded(sides[i]))}
        is_ordering = node["type"] in ORDERINGS

        changes: dict[Path, Node | None] = {}
        if coded and (numbers or is_ordering or _casts(node)):
            order = next(iter(coded.values())).order
            if set(literals.values()) - set(order) or set(texts) - set(coded):
                raise self.failure(_problem(node, "labels are ordered by their codes."))
            changes = {i: self._as_number(sides[i], kinds[i]) for i in coded}
            changes |= {i: _number(order[text]) for i, text in literals.items()}
        elif is_ordering and len(texts) > 1 and all(self._spells_numbers(sides[i]) for i in texts):
            changes = {i: self._as_number(sides[i], kinds[i]) for i in texts}
        elif texts and numbers:
            changes = self._text_beside_numbers(sides[texts[0]], {i: sides[i] for i in numbers})
        elif literals and "DATE" in kinds.values():
            days = {t: str(day) for c in self.origins(node) for day, t in c.spellings.items()}
            changes = {i: sql.constant(days[t]) for i, t in literals.items() if t in days}
        if changes:
            self.change(path, {inner: new for inner, new in changes.items() if new})

    def _text_beside_numbers(
        self, text: Node, numbers: dict[Path, Node]
    ) -> dict[Path, Node | None]:
        """Make text compare rightly with numbers, so that `grade = 9` finds 09.

        Where 007 and 7 both occur, 7 finds only 7.
        """
        columns = [each for each in self.origins(text) if each.is_text]
        if any(each.twins or (sql.is_column(text) and not each.numeric) for each in columns):
            return {inner: self._filled("text", number) for inner, number in numbers.items()}
        if any(map(sql.column_names, numbers.values())):
            self.notes += [
                Caution(
                    "text as numbers",
                    f'The query compares the text in "{each.column.name}" with numbers, so leading '
                    "zeros do not count. To make them count, cast both sides to VARCHAR.",
                )
                for each in columns
            ]
        return {}

    def _spells_numbers(self, operand: Node) -> bool:
        text = [each for each in self.origins(operand) if each.is_text]
        return sql.is_column(operand) and bool(text) and all(each.numeric for each in text)

    def _coded(self, operand: Node) -> Offered | None:
        coded = [each for each in self.origins(operand) if each.is_coded]
        return coded[0] if coded and all(each.order == coded[0].order for each in coded) else None

    def origins(self, expression: Node) -> list[Offered]:
        """List the sources' columns that an expression comes from, those that it names first."""
        named = set(map(fold, sql.column_names(expression)))
        names = origins(named, self.names.derived)
        found = [each for each in self.typed if fold(each.column.name) in names]
        return sorted(
            found, key=lambda each: (fold(each.column.name) not in named, not each.is_text)
        )

    def type_of(self, path: Path) -> str:
        """Give DuckDB's type for the expression at `path`, or nothing if it has none yet."""
        operand = sql.at(self.tree, path)
        if operand["class"] == "CONSTANT":
            kind = operand["literal"]["kind"]
            return {"STRING": kind, "INTEGER": kind, "NUMERIC": "DECIMAL"}.get(kind, "")
        probing = sql.replaced(self.tree, path, self._filled("probe", operand))
        error = sql.bind_error(self.database, sql.unparse(self.database, probing)) or {}
        return error["call"][3:-1] if error.get("name") == "pi" else ""

    def _filled(self, mend: str, operand: Node, lookup: str = "") -> Node:
        blanks = {"operand": operand | {"alias": ""}, "lookup": sql.constant(lookup)}
        filled = sql.substituted(
            self.mends[mend],
            lambda n: blanks.get(n["column_names"][0]) if sql.is_column(n) else None,
        )
        return filled | {"alias": operand.get("alias", "")}

    def change(self, path: Path, changes: dict[Path, Node]) -> None:
        """Change an expression, and its repeats in one SELECT, which GROUP BY needs to be alike."""
        new = old = sql.at(self.tree, path)
        for inner, operand in changes.items():
            new = sql.replaced(new, inner, operand)
        ends = (path[:end] for end in range(len(path), -1, -1))
        scope = next((p for p in ends if _is_select(sql.at(self.tree, p))), ())
        select, wanted = sql.at(self.tree, scope), sql.shape(old)

        def repeat(node: Node) -> Node | None:
            if node is not select and _is_select(node):
                return node
            same = node.get("type") == old["type"] and sql.shape(node) == wanted
            return new | {"alias": node["alias"]} if same else None

        tree = sql.replaced(self.tree, scope, sql.substituted(select, repeat))
        self.query = sql.unparse(self.database, tree)
        self.tree = sql.parse(self.database, self.query)


def _is_select(node: Any) -> bool:
    return isinstance(node, dict) and node.get("type") == "SELECT_NODE"


def _compares(node: Node) -> bool:
    compares = "class" in node and node["type"] in EQUALITIES | ORDERINGS
    return compares or node.get("function_name") == "nullif"


def _casts(node: Node) -> bool:
    return node.get("class") == "CAST" and node["type_expr"].get("type_name", "") in NUMBER_TYPES


def _has_moved(old: dict[str, Any], new: dict[str, Any], path: Path, places: list[Path]) -> bool:
    if not places:
        return new.get("error_subtype") == "COLUMN_NOT_FOUND" or "location" not in new != old
    return places[0][: len(path)] != path


def _number(code: float) -> Node:
    return (
        sql.constant(str(int(code)), "INTEGER")
        if code % 1 == 0
        else sql.constant(str(code), "NUMERIC")
    )


def _problem(node: Node, message: str) -> dict[str, Any]:
    place = [node["query_location"], node["query_location_length"]]
    return {"error_message": message, "location": json.dumps(place)}


def _contents(offered: Offered) -> str:
    if offered.is_text:
        return "value labels" if offered.is_coded else "text"
    words = {
        "BIGINT": "whole numbers",
        "DOUBLE": "numbers",
        "BOOLEAN": "true and false",
        "DATE": "dates",
    }
    return words.get(offered.typed.type, "values of another type")
