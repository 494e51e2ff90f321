"""Mend a query's arithmetic on dates that are written as digits: 20230201 - 20230131 is one day."""

from functools import cache

from manyarms.estimation.errors import ROUTINE, Caution
from manyarms.estimation.screening.cleaning import YEAR_FIRST, digit_date_forms
from manyarms.sql import statement
from manyarms.tasks.query import tree as sql
from manyarms.tasks.query.names import SORTING_FUNCTIONS
from manyarms.tasks.query.tables import Offered
from manyarms.tasks.query.tree import Node, Path
from manyarms.tasks.query.type_casts import NUMBER_TYPES, TypeCaster
from manyarms.tasks.read.columns.cells import select

DAYS = (YEAR_FIRST, "%d%m%Y", "%m%d%Y")
WIDTHS = dict.fromkeys(DAYS, 8) | {"%Y%m": 6, "%y%m%d": 6, "%Y%m%d%H%M": 12, "%Y%m%d%H%M%S": 14}
LEAST, MOST = 1e5, 1e14
# Functions whose result is one of the values that they are given.
CHOOSING = {*SORTING_FUNCTIONS, "any_value", "first", "last", "if", "ifnull", "nullif"}


def mend_digit_dates(mender: TypeCaster) -> None:
    """Make sums on dates that are written as digits count days, or report any in doubt."""
    forms_of = cache(_date_forms)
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
                Caution(ROUTINE, f"The query's sums on {names} were done in days, as on dates.")
            )
        else:
            text = (
                f"The query does sums on {names}, which looks like dates written as digits, so the "
                "result is not a length of time. Make dates of them first, with strptime."
            )
            mender.notes.append(Caution("digit_dates", text))


def _date_forms(offered: Offered) -> list[str]:
    if offered.column.declared or not (offered.is_number or offered.whole):
        return []
    numbers = offered.typed.cast("DOUBLE")
    (facts,) = numbers.ask("query/number_facts")
    if not facts.is_whole or not LEAST < (facts.greatest or 0) < MOST:
        return []
    cells = offered.column.cells
    return digit_date_forms(cells[0].database, select(cells, numbers.values), WIDTHS)


def _adds(node: Node) -> bool:
    return node.get("function_name") in ("+", "-") and len(node["arguments"]) == 2


def _gives_age(tree: Node, path: Path) -> bool:
    """Say whether a difference is divided by 10,000, as in (20230131 - 19800501) // 10000.

    That gives an age, and is right as it stands.
    """
    holder = sql.at(tree, path[:-3])
    is_quotient = isinstance(holder, dict) and holder.get("function_name") in ("/", "//")
    return is_quotient and _constant(holder["arguments"][1]["expression"]) == 10_000


def _constant(node: Node) -> float:
    literal = node.get("literal", {})
    return float(literal["text"]) if literal.get("kind") in ("INTEGER", "NUMERIC") else 0


def _passed_on(mender: TypeCaster, place: Path) -> list[Offered]:
    """List the columns whose values an operand may take unchanged."""
    operand = sql.at(mender.tree, place)
    name = operand.get("function_name", "")
    computes = operand["class"] == "FUNCTION" and name not in {*CHOOSING, "digit_days_later"}
    return [] if computes else mender.origins(operand)


def _call(mender: TypeCaster, node: Node, dates: list[list[Offered]], form: str) -> Node:
    sides = [sql.at(node, inner) for inner in sql.operands(node)]
    kind = node["function_name"]
    if kind == "-" and (not dates[0] or dates[1] or _constant(sides[1]) > 1e6):
        kind = "between"
    elif not dates[0]:
        sides.reverse()
    mender.database.run("query/digit_date_macros")
    blanks = {"day": sides[0], "other": sides[1], "form": sql.constant(form)}
    calls = sql.parse(mender.database, statement("query/digit_date_calls"))["select_list"]
    return sql.substituted(
        next(call for call in calls if call["alias"] == kind),
        lambda each: blanks[each["column_names"][0]] if sql.is_column(each) else None,
    )
