"""Which tables and columns a query names, and how its names are related."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

from manyarms.estimation.errors import InputError, did_you_mean, public
from manyarms.tasks.query.tree import Node, at, column_names, is_column, nodes, operands
from manyarms.tasks.read.names import fold

HARMLESS_FUNCTIONS = {"range", "generate_series", "unnest"}
EQUALITIES = {"COMPARE_EQUAL", "COMPARE_NOT_DISTINCT_FROM"}
ORDERINGS = {
    *("COMPARE_LESSTHAN", "COMPARE_LESSTHANOREQUALTO", "COMPARE_BETWEEN", "COMPARE_NOT_BETWEEN"),
    *("COMPARE_GREATERTHAN", "COMPARE_GREATERTHANOREQUALTO"),
}
SORTING_FUNCTIONS = {
    *("min", "max", "arg_min", "arg_max", "min_by", "max_by", "argmin", "argmax", "median"),
    *("least", "greatest", "quantile", "quantile_disc"),
}
LISTING_FUNCTIONS = {"list", "array_agg"}
Pairs = list[tuple[str, str]]


@dataclass(frozen=True)
class Names:
    """The columns that a query names, and the pairs that it renames, derives or compares.

    All but `columns` are folded, as `fold` does it.
    """

    columns: list[str]  # as the query spells them
    renamed: Pairs  # a new name, and the column that it stands for
    listed: Pairs  # a new name, and the column whose values it lists
    derived: Pairs  # a new name, and a column that it is computed from
    compared: Pairs  # columns that are tested for equality
    sorted: list[str]
    tested: list[str]  # in any comparison
    natural: bool  # a join compares whatever columns its sides share
    unnamed: bool  # columns are used without being named

    @classmethod
    def of(cls, tree: Node) -> "Names":
        """Collect the names from a parsed query."""
        every = list(nodes(tree))
        named = [node for node in every if "class" in node and node.get("alias")]
        named += [
            each["value"] | {"alias": each["key"]}
            for node in every
            for each in node.get("replace_list", [])
        ]
        return cls(
            columns=column_names(tree),
            renamed=[
                (fold(n["alias"]), fold(n["column_names"][-1])) for n in named if is_column(n)
            ],
            listed=[
                (fold(n["alias"]), fold(name))
                for n in named
                for part in nodes(n)
                if part.get("function_name") in LISTING_FUNCTIONS
                for name in _plain_arguments(part)
            ],
            derived=[(fold(n["alias"]), fold(name)) for n in named for name in column_names(n)],
            compared=[(fold(left), fold(right)) for left, right in _compared(every)],
            sorted=[fold(name) for node in every if _sorts(node) for name in column_names(node)],
            tested=[fold(name) for node in every if _tests(node) for name in column_names(node)],
            natural=any(node.get("ref_type") == "NATURAL" for node in every),
            unnamed=any(map(_uses_unnamed_columns, every)),
        )


def origins(names: Iterable[str], pairs: Pairs) -> set[str]:
    """Give some names, folded, together with all those that they come from."""
    found = set(map(fold, names))
    while more := {old for new, old in pairs if new in found} - found:
        found |= more
    return found


def check_tables(tree: Node, sources: list[str]) -> None:
    """Refuse anything but the sources."""
    known = {name.casefold() for name in sources} | {
        entry["key"].casefold()
        for node in nodes(tree)
        for entry in node.get("cte_map", {}).get("map", [])
    }
    for node in nodes(tree):
        if node.get("type") == "BASE_TABLE":
            name = ".".join(filter(None, (node["schema_name"], node["table_name"])))
            if name.casefold() not in known:
                raise InputError(
                    'The query reads "{}", which is not a source.{}',
                    public(name),
                    did_you_mean(name, sources),
                )
        elif node.get("type") in ("TABLE_FUNCTION", "SHOW_REF"):
            name = node.get("function", {}).get("function_name", "the catalogue")
            if name not in HARMLESS_FUNCTIONS:
                raise InputError(
                    "The query may read the study's sources only, not {}.", public(name)
                )


def _compared(every: list[Node]) -> Iterator[tuple[str, str]]:
    for node in every:
        yield from ((name, name) for name in node.get("using_columns", []))
        if node.get("type") in EQUALITIES or node.get("subquery_type") == "ANY":
            sides = [at(node, path) for path in operands(node)]
            if len(sides) == 2 and all(map(is_column, sides)):
                yield sides[0]["column_names"][-1], sides[1]["column_names"][-1]


def _plain_arguments(call: Node) -> list[str]:
    arguments = (at(call, path) for path in operands(call))
    return [argument["column_names"][-1] for argument in arguments if is_column(argument)]


def _tests(node: Node) -> bool:
    is_comparison = "class" in node and node["type"].startswith("COMPARE_")
    return is_comparison or node.get("function_name") == "nullif"


def _sorts(node: Node) -> bool:
    is_order = "null_order" in node
    return (
        is_order or node.get("type") in ORDERINGS or node.get("function_name") in SORTING_FUNCTIONS
    )


def _uses_unnamed_columns(node: Node) -> bool:
    by_pattern = node.get("type") == "STAR" and (node["columns"] or node["rename_list"])
    return bool(by_pattern or node.get("type") in ("PIVOT", "POSITIONAL_REFERENCE"))
