"""Write the docs' reference tables from their one definition in the code.

Usage: python docs/tables.py

A page marks a table with a line `<!-- table: NAME -->`, and ends it with `<!-- end -->`.
"""

import re
from collections.abc import Iterable, Sequence
from pathlib import Path

from pydantic import BaseModel
from pydantic.fields import FieldInfo

from manyarms.estimation.data.limits import LIMITS
from manyarms.estimation.options import Analysis
from manyarms.estimation.screening.policy import STOPS
from manyarms.flows.cli.arguments import choices
from manyarms.tasks.findings.meanings import ESTIMATES, OTHERS
from manyarms.tasks.study.settings import Source, Study

MARKED = re.compile(r"(<!-- table: (\w+) -->\n).*?(<!-- end -->)", re.DOTALL)


def markdown(headings: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    """Write a table in Markdown."""
    lines = [headings, ["---"] * len(headings), *rows]
    return "".join(f"| {' | '.join(line)} |\n" for line in lines)


def values(name: str, field: FieldInfo) -> str:
    """Write a field's default in bold, and then any other words that it accepts."""
    if field.is_required():
        return "required"
    default = "" if field.default in (None, [], {}) else str(field.default).lower()
    others = [f"`{word}`" for word in choices(name, field) if word != default]
    return ", ".join([f"**`{default}`**", *others] if default else others)


def fields(model: type[BaseModel], heading: str, but: Iterable[str] = ()) -> str:
    """Write a table of a model's fields."""
    shown = {name: field for name, field in model.model_fields.items() if name not in but}
    rows = [(f"`{name}`", values(name, x), str(x.description)) for name, x in shown.items()]
    return markdown((heading, "Values", "Meaning"), rows)


TABLES = {
    "options": fields(Analysis, "Option"),
    "settings": fields(Study, "Setting", but=[*Analysis.model_fields]).replace(
        "| `name` | required |", "| `name` | the file's |"
    ),
    "sources": fields(Source, "Setting", but=["folder"]),
    "findings": markdown(("Name", "What was found"), ((f"`{x}`", y) for x, y in STOPS.items())),
    "limits": markdown(("What", "Limit"), ((x.capitalize(), f"{y:,}") for x, y in LIMITS.items())),
    "estimates": markdown(("Column", "Meaning"), ((f"`{x}`", y) for x, y in ESTIMATES.items())),
    "others": markdown(
        ("Table", "Column", "Meaning"),
        ((f"`{table}`", f"`{x}`", y) for table, own in OTHERS.items() for x, y in own.items()),
    ),
}


def renewed(page: str) -> str:
    """Give a page's text with each of its marked tables as the code now defines it."""
    return MARKED.sub(lambda found: found[1] + TABLES[found[2]] + found[3], page)


if __name__ == "__main__":
    for path in Path(__file__).parent.glob("*.md"):
        path.write_text(renewed(path.read_text("utf-8")), "utf-8")
