"""Mend a query's arithmetic on dates that are written as digits: 20230201 - 20230131 is one day."""

from functools import cache

from manyarms.sql import statement
from manyarms.tasks.ingest.columns.digits import DAYS, date_forms
from manyarms.tasks.ingest.notes import routine
from manyarms.tasks.ingest.query import tree as sql
from manyarms.tasks.ingest.query.mend import NUMBER_TYPES, Mender
from manyarms.tasks.ingest.query.names import SORTING_FUNCTIONS
from manyarms.tasks.ingest.query.tables import Typed, is_number
from manyarms.tasks.ingest.query.tree import Node, Path

# Functions whose result is one of the values that they are given.
CHOOSING = {*SORTING_FUNCTIONS, "any_value", "first", "last", "if", "ifnull", "nullif"}


def mend_digit_dates(mender: Mender) -> None:
    @cache
    def forms_of(typed: Typed) -> tuple[str, ...]:
        is_whole = (is_number(typed) or typed.whole) and not typed.column.declared
        return tuple(date_forms(mender.connection, typed.values)) if is_whole else ()

    paths = [path for path, node in sql.walk(mender.tree) if _adds(node)]
    for path in reversed(paths):  # inner ones first, as a mend moves what is inside it
        node = sql.at(mender.tree, path)
        if not _adds(node) or _gives_age(mender.tree, path):
            continue
        places = [path + inner for inner in sql.operands(node)]
        dates = [list(filter(forms_of, _passed_on(mender, place))) for place in places]
        if not any(dates) or any(not mender.type_of(x).startswith(NUMBER_TYPES) for x in places):
            continue
        columns = [each for side in dates for each in side]
        forms = set.intersection(*(set(forms_of(each)) for each in columns))
        names = " and ".join(sorted({f'"{each.column.name}"' for each in columns}))
        if len(forms) == 1 and (form := forms.pop()) in DAYS:
            mender.change(path, {(): _call(mender, node, dates, form)})
            mender.notes.append(
                routine(f"The query's sums on {names} were done in days, as on dates.")
            )
        else:
            mender.notes.append(
                f"The query does sums on {names}, which looks like dates written as digits, so the "
                "result is not a length of time. Make dates of them first, with strptime."
            )


def _adds(node: Node) -> bool:
    return node.get("function_name") in ("+", "-") and len(node["arguments"]) == 2


def _gives_age(tree: Node, path: Path) -> bool:
    """(20230131 - 19800501) // 10000 is right as it stands."""
    holder = sql.at(tree, path[:-3])
    is_quotient = isinstance(holder, dict) and holder.get("function_name") in ("/", "//")
    return is_quotient and _constant(holder["arguments"][1]["expression"]) == 10_000


def _constant(node: Node) -> float:
    literal = node.get("literal", {})
    return float(literal["text"]) if literal.get("kind") in ("INTEGER", "NUMERIC") else 0


def _passed_on(mender: Mender, place: Path) -> list[Typed]:
    """The columns whose values the operand may take."""
    operand = sql.at(mender.tree, place)
    name = operand.get("function_name", "")
    computes = operand["class"] == "FUNCTION" and name not in {*CHOOSING, "digit_days_later"}
    return [] if computes else mender.origins(operand)


def _call(mender: Mender, node: Node, dates: list[list[Typed]], form: str) -> Node:
    sides = [sql.at(node, inner) for inner in sql.operands(node)]
    kind = node["function_name"]
    if kind == "-" and (not dates[0] or dates[1] or _constant(sides[1]) > 1e6):
        kind = "between"
    elif not dates[0]:
        sides.reverse()
    mender.connection.execute(statement("digit_date_macros"))
    blanks = {"day": sides[0], "other": sides[1], "form": sql.constant(form)}
    calls = sql.parse(mender.connection, statement("digit_date_calls"))["select_list"]
    return sql.substituted(
        next(call for call in calls if call["alias"] == kind),
        lambda each: blanks[each["column_names"][0]] if sql.is_column(each) else None,
    )
