"""Columns that a query renames by their places: with a list of names, or in a UNION."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

from manyarms.estimation.errors import Caution
from manyarms.tasks.query.names import Names, Pairs
from manyarms.tasks.query.tree import Node, is_column, nodes
from manyarms.tasks.read.names import fold

Header = list[str] | None  # folded; None if it cannot be told


def with_places(
    names: Names, tree: Node, headers: Mapping[str, list[str]], notes: list[Caution]
) -> Names:
    """Add the renamings that go by a column's place, so that it is read in its final role."""
    common = {
        entry["key"].casefold(): entry["value"]
        for node in nodes(tree)
        for entry in node.get("cte_map", {}).get("map", [])
    }
    tables = _Tables({key.casefold(): list(map(fold, x)) for key, x in headers.items()}, common)
    places: list[tuple[Header, Header]] = [
        (list(map(fold, table["aliases"])), tables.without(key).gives(table["query_node"]))
        for key, table in common.items()
        if table["aliases"]
    ]
    for node in nodes(tree):
        if node.get("column_name_alias"):
            places.append((list(map(fold, node["column_name_alias"])), tables.holds(node)))
        if node.get("type") == "SET_OPERATION_NODE" and node["setop_type"] != "UNION_BY_NAME":
            first, *others = map(tables.gives, node["children"])
            places += [(first, other) for other in others]
            if any(each.get("type") == "STAR" for each in nodes(node["children"])):
                notes += [
                    Caution("crossed_union", x) for other in others if (x := _crossed(first, other))
                ]
    pairs: Pairs = [
        (new, old)
        for news, olds in places
        for new, old in zip(news or [], olds or [], strict=False)
        if new and old and new != old
    ]
    return replace(
        names,
        renamed=names.renamed + pairs,
        derived=names.derived + pairs,
        unnamed=names.unnamed or any(None in place for place in places),
    )


def _crossed(first: Header, other: Header) -> str:
    pairs = zip(first or [], other or [], strict=False)
    moved = [(a, b) for a, b in pairs if a and b and a != b and b in (first or [])]
    if not moved:
        return ""
    return (
        f'The query stacks tables by the order of their columns, and so puts "{moved[0][1]}" under '
        f'"{moved[0][0]}". Write UNION ALL BY NAME.'
    )


@dataclass(frozen=True)
class _Tables:
    sources: dict[str, list[str]]
    common: dict[str, Node]

    def without(self, name: str) -> "_Tables":
        return replace(self, common={key: x for key, x in self.common.items() if key != name})

    def gives(self, select: Node) -> Header:
        if select["type"] == "SET_OPERATION_NODE" and select["setop_type"] != "UNION_BY_NAME":
            return self.gives(select["children"][0])
        if select["type"] != "SELECT_NODE":
            return None
        header = []
        for item in select["select_list"]:
            if item["type"] != "STAR":
                own_name = item["column_names"][-1] if is_column(item) else ""
                header.append(fold(item["alias"] or own_name))
                continue
            table = select["from_table"]
            if item["columns"] or item["rename_list"] or (own := self.holds(table)) is None:
                return None
            left_out = set(map(fold, item["exclude_list"]))
            header += [x for x in _named(own, table["column_name_alias"]) if x not in left_out]
        return header

    def holds(self, table: Node) -> Header:
        """Give a table's columns, before any names that the table itself is given."""
        if table["type"] == "SUBQUERY":
            return self.gives(table["subquery"]["node"])
        if (name := table.get("table_name", "").casefold()) not in self.common:
            return self.sources.get(name)
        own = self.without(name).gives(self.common[name]["query_node"])
        return own and _named(own, self.common[name]["aliases"])


def _named(header: list[str], names: list[str]) -> list[str]:
    return [*map(fold, names), *header[len(names) :]]
