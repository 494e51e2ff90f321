"""Every SQL statement that manyarms runs, in folders that follow a row from its file to the fit.

`staging` puts cells into DuckDB, `typing` gives them their types, `query` serves the study's own
query, `checks` holds the rules about records, and `marts` holds what the later steps read.

Each file is a Jinja template. Whatever fills a `{{ blank }}` is written as a literal unless it is
`Sql`, so a user's text can never become part of a statement.
"""

import math
from collections.abc import Iterable, Mapping
from functools import cache
from importlib.resources import files
from typing import Any

from jinja2 import Environment, FunctionLoader, StrictUndefined


class Sql(str):
    """A piece of SQL, which goes into a statement as it stands."""


def statement(path: str, /, **blanks: Any) -> Sql:
    """Fill in the blanks of a file such as "checks/negative"."""
    return Sql(_templates().get_template(path).render(blanks))


def identifier(name: str) -> Sql:
    """Quote the name of a table or a column."""
    return Sql('"' + name.replace('"', '""') + '"')


def literal(value: Any) -> Sql:
    """Write a text, a number, a truth value, None, or a list or mapping of those as SQL."""
    if isinstance(value, Sql):
        return value
    if value is None:
        return Sql("NULL")
    if isinstance(value, str):
        quoted = "'" + value.replace("'", "''") + "'"
        if "\0" in quoted:
            quoted = "(" + quoted.replace("\0", "' || chr(0) || '") + ")"
        return Sql(quoted)
    if isinstance(value, float):
        return Sql(f"{value:.17e}" if math.isfinite(value) else f"'{value}'::DOUBLE")
    if isinstance(value, int):
        return Sql(value)
    if isinstance(value, Mapping):
        pairs = (f"{literal(key)}: {literal(each)}" for key, each in value.items())
        return Sql("{" + ", ".join(pairs) + "}")
    return Sql(f"[{commas(value)}]")


def commas(values: Iterable[Any]) -> Sql:
    """Write the values one after another, as the arguments of a function are."""
    return Sql(", ".join(map(literal, values)))


def cast(value: Sql, kind: str) -> Sql:
    """Write a cast to one of DuckDB's types."""
    return Sql(f"CAST({value} AS {kind})")


def call(function: str, *arguments: Any) -> Sql:
    """Write a call of one of DuckDB's functions, or of a macro."""
    return Sql(f"{function}({commas(arguments)})")


@cache
def _templates() -> Environment:
    loader = FunctionLoader(lambda path: (files(__name__) / f"{path}.sql").read_text("utf-8"))
    templates = Environment(
        loader=loader, finalize=literal, undefined=StrictUndefined, keep_trailing_newline=True
    )
    templates.filters |= {"commas": commas, "sql": Sql}
    return templates
