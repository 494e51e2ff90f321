"""Flags made from the study's fields, and the study that they describe."""

import csv
import tomllib
from argparse import SUPPRESS, ArgumentParser, Namespace
from collections.abc import Callable
from pathlib import Path
from typing import Any, Literal, get_args, get_origin

from pydantic.fields import FieldInfo

from manyarms.estimation.errors import InputError
from manyarms.estimation.options import Options, validated
from manyarms.estimation.refusals import NAMED_MODELS
from manyarms.tasks.study.settings import NESTED_KEYS, Source, Study, load_study

# These settings are for a study file alone. Every other has a flag.
WITHOUT_FLAGS = ("sources", "query", "checks", "schedule", "path", "url_env", "folder")
SOURCE_FLAGS = [name for name in Source.model_fields if name not in WITHOUT_FLAGS]
STUDY_FLAGS = [name for name in Study.model_fields if name not in WITHOUT_FLAGS]


def names(text: str) -> list[str]:
    """Split a flag's value such as a,b,c into names. Double quotes protect a name with a comma."""
    cells = next(csv.reader([text], skipinitialspace=True), [])
    return [cell.strip() for cell in cells if cell.strip()]


def one_or_many(text: str) -> str | list[str]:
    """Read a flag's value as one name, or as a list if it has several."""
    return found[0] if len(found := names(text)) == 1 else found


def pairs(text: str) -> dict[str, str]:
    """Read a flag's value such as a=1,b=2 as a mapping."""
    if not all("=" in each for each in names(text)):
        raise ValueError("write NAME=VALUE,NAME=VALUE")
    return dict(each.split("=", 1) for each in names(text))


def inline_table(text: str) -> dict[str, Any]:
    """Read a table as a study file would have it: { on = "index", cuts = [0], labels = [...] }."""
    return tomllib.loads(f"table = {{ {text.strip().removeprefix('{').removesuffix('}')} }}")[
        "table"
    ]


def number_or_text(text: str) -> float | str:
    """Read a flag's value as a number if it is one. With a leading zero, 007 stays a label."""
    try:
        return text if text[:1] == "0" and text[1:2].isdigit() else float(text)
    except ValueError:
        return text


PARSERS: dict[str, Callable[[str], Any]] = {
    **dict.fromkeys(
        (
            "covariates",
            "level_covariates",
            "key",
            "by",
            "categorical",
            "missing_values",
            "accept",
            "subgroups",
        ),
        names,
    ),
    **dict.fromkeys(("treatment", "cluster"), one_or_many),
    **dict.fromkeys(("reference", "types", "reliability", "labels", "composite_weights"), pairs),
    "bands": inline_table,
    "measurement_error": lambda text: {key: number_or_text(x) for key, x in pairs(text).items()},
    "level_weights": lambda text: pairs(text) if "=" in text else text,
    **dict.fromkeys(("baseline", "entry"), number_or_text),
    "delimiter": lambda text: "\t" if text in ("tab", "\\t") else text,
}


def choices(name: str, field: FieldInfo) -> tuple[str, ...]:
    """List the words that a field accepts, if it accepts nothing else."""
    if field.annotation is bool:
        return "true", "false"
    kinds = [field.annotation]
    if get_origin(field.annotation) is not Literal:
        kinds = [kind for kind in get_args(field.annotation) if kind is not type(None)]
    if kinds and all(get_origin(kind) is Literal for kind in kinds):
        return get_args(kinds[0])
    return NAMED_MODELS.get(name, ())


def add_study_arguments(parser: ArgumentParser) -> None:
    """Add the argument for a study's file, and a flag for each of its options and settings."""
    parser.add_argument("file", metavar="FILE", help="A study file (.toml), or a data file.")
    for title, model, flags in [
        ("the estimator", Study, list(Options.model_fields)),
        ("the study", Study, [name for name in STUDY_FLAGS if name not in Options.model_fields]),
        ("a data file, where it cannot be told from the file", Source, SOURCE_FLAGS),
    ]:
        group = parser.add_argument_group(title)
        for name in flags:
            field = model.model_fields[name]  # type: ignore[attr-defined]
            about = str(field.description)
            stated = not field.is_required() and field.default not in (None, [], {})
            words = choices(name, field)
            group.add_argument(
                f"--{name.replace('_', '-')}",
                type=PARSERS.get(name, str),
                default=SUPPRESS,
                metavar="|".join(words) or ("A,B" if PARSERS.get(name) is names else "VALUE"),
                help=(f"{about} Default: {field.default}." if stated else about).replace("%", "%%"),
            )


def study_from(arguments: Namespace) -> Study:
    """Build the study that the arguments describe. Flags override a study file."""
    given, path = vars(arguments), Path(arguments.file)
    changes = {name: given[name] for name in STUDY_FLAGS if name in given}
    reading = {name: given[name] for name in SOURCE_FLAGS if name in given}
    if path.suffix.lower() == ".toml":
        if reading:
            raise InputError("Set {} under the source in {}.", ", ".join(reading), path.name)
        return load_study(path).changed(changes)
    source = {"path": given["file"], "folder": Path.cwd(), **reading}
    name = path.name.split(".")[0].strip("*?") or "study"
    return validated(Study, {"name": name, "sources": {"records": source}} | changes, NESTED_KEYS)
