"""The form that starts a study from the Prefect UI, made from the estimator's options."""

from typing import Any, Literal, get_origin

from pydantic import BaseModel, ConfigDict, Field, create_model

from manyarms.estimation.errors import InputError
from manyarms.estimation.options import Options
from manyarms.flows.cli.arguments import PARSERS, choices

UNCHANGED = "as in the study file"
CLEARED = "none"
# Which columns are the outcome and the treatment is the study's own business. A form that could
# make a pupil's name the treatment would publish it.
FIXED = ("outcome", "treatment", "kind")


def _field(name: str) -> tuple[Any, Any]:
    """Make an option's field in the form: a choice, or text that is read as its flag would be."""
    option = Options.model_fields[name]
    title, about = name.replace("_", " ").capitalize(), option.description
    if words := choices(name, option):
        return Literal[(UNCHANGED, *words)], Field(UNCHANGED, title=title, description=about)
    if option.annotation is int:
        return int | None, Field(None, title=title, description=f"{about} None is {UNCHANGED}.")
    clears = "" if option.default else f'; "{CLEARED}" clears it'
    return str, Field("", title=title, description=f"{about} Empty is {UNCHANGED}{clears}.")


_FIELDS: dict[str, Any] = {name: _field(name) for name in Options.model_fields if name not in FIXED}
_first = {name: field for name, field in _FIELDS.items() if get_origin(field[0]) is Literal}
Form = create_model("Form", __config__=ConfigDict(extra="forbid"), **(_first | _FIELDS))


def changes_from(form: BaseModel) -> dict[str, Any]:
    """Give the options that someone changed in the form."""
    changes = {}
    for name, value in form.model_dump(exclude_none=True).items():
        option, text = Options.model_fields[name], str(value).strip()
        if text == CLEARED and not choices(name, option):
            changes[name] = option.default
        elif text not in ("", UNCHANGED):
            try:
                changes[name] = PARSERS.get(name, str)(text)
            except ValueError as error:
                raise InputError("{} cannot be {}: {}.", name, repr(text), error) from None
    return changes
