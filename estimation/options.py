"""The options once they are known to make sense, and the settings that screening adds to them."""

from collections.abc import Iterable, Iterator
from typing import Any, Self, TypeVar

from pydantic import BaseModel, Field, ValidationError, field_validator, model_validator

from manyarms.estimation.errors import InputError, did_you_mean, public
from manyarms.estimation.option_fields import Bands, OptionFields
from manyarms.estimation.refusals import group_problems, problems

Model = TypeVar("Model", bound=BaseModel)


class Options(OptionFields):
    """What to estimate and how. A combination that makes no sense is refused."""

    @model_validator(mode="after")
    def _make_sense(self) -> Self:
        for problem in problems(self):
            raise ValueError(problem)
        return self


class Analysis(Options):
    """The options, with the settings that decide which rows are fitted together, or at all."""

    by: list[str] = Field(default=[], description="Fit each group of these columns separately.")
    key: list[str] = Field(default=[], description="Columns that identify a record.")
    categorical: list[str] = Field(default=[], description="Columns of codes, not quantities.")
    max_set_aside: float = Field(
        default=0.5, ge=0, le=1, description="The largest share of rows that may be set aside."
    )

    @property
    def options(self) -> Options:
        """The estimator's options alone."""
        return Options(**{name: getattr(self, name) for name in Options.model_fields})

    @property
    def fewest_people(self) -> int:
        """The size under which a level is withheld. Only a study, which publishes, has one."""
        return 0

    @property
    def people_column(self) -> str | None:
        """The column of how many people a row stands for.

        A trial is a person, or as good as one.
        """
        return self.trials

    @property
    def owner_columns(self) -> list[str]:
        """The columns that should have one value for each level."""
        return [] if self.parent is None else [self.parent]

    @property
    def label_columns(self) -> list[str]:
        """The columns whose values are names, however much they look like numbers."""
        named = [*self.owner_columns, *filter(None, [self.period])]
        fitted = set(self.fitted_columns)
        named += [name for name in self.columns if name not in fitted]
        return [*self.level_columns, *self.all_cluster_columns, *named, *self.by, *self.categorical]

    @property
    def sole_components(self) -> list[str]:
        """The columns of a vector treatment that have no other role."""
        others = {*self.label_columns, *self.quantity_columns}
        return [name for name in self.component_columns if name not in others]

    @property
    def list_columns(self) -> list[str]:
        """The columns that may hold lists: components and covariates that have no other role."""
        others = {*self.label_columns, *self.quantity_columns, *self.level_covariates}
        others |= {*self.subgroups, *self.noisy_covariates, *self.key}
        return [*self.sole_components, *(name for name in self.covariates if name not in others)]

    @property
    def wanted_columns(self) -> list[str]:
        """The columns that the records must have."""
        return list(dict.fromkeys([*self.columns, *self.by, *self.key, *self.owner_columns]))

    @property
    def names(self) -> list[str]:
        """The texts that the settings hold. An error may show these outside a terminal."""
        return list(_texts(dict(self)))

    @field_validator("key", "categorical", "by", mode="before")
    @classmethod
    def _one_or_many(cls, value: Any) -> Any:
        return [value] if isinstance(value, str) else [] if value is None else value

    @model_validator(mode="before")
    @classmethod
    def _person_from_key(cls, values: Any) -> Any:
        """Take for the person the one column of the key that names neither a group nor a period."""
        if not isinstance(values, dict) or not values.get("composite") or values.get("person_id"):
            return values
        key, by = (cls._one_or_many(values.get(name)) for name in ("key", "by"))
        rest = [name for name in key if name not in (*by, values.get("period"))]
        is_person = len(rest) == 1 and values["composite"] in key  # or it only numbers the rows
        return values | {"person_id": rest[0]} if is_person else values

    @model_validator(mode="after")
    def _groups_make_sense(self) -> Self:
        for problem in group_problems(self, self.by):
            raise ValueError(problem)
        for name in self.quantity_columns:
            if name in self.categorical:
                raise ValueError(f'"{name}" must hold numbers, so it cannot be categorical.')
        return self


def _texts(value: object) -> Iterator[str]:
    if isinstance(value, BaseModel):
        value = dict(value)
    if isinstance(value, dict | list):
        for each in [*value, *value.values()] if isinstance(value, dict) else value:
            yield from _texts(each)
    elif isinstance(value, str):
        yield value


def validated(model: type[Model], values: dict[str, Any], keys: Iterable[str] = ()) -> Model:
    """Build `model`, or raise one plain InputError. `keys` adds nested names to suggest."""
    try:
        return model.model_validate(values)
    except ValidationError as error:
        problems = error.errors()
    # A misspelt key also makes the right one "missing", so it is the better thing to report.
    problem = min(problems, key=lambda each: each["type"] != "extra_forbidden")
    known = [*model.model_fields, *Bands.model_fields, *keys]
    name = ".".join(str(part) for part in problem["loc"] if part in known)
    if problem["type"] == "extra_forbidden":
        name = str(problem["loc"][-1])
        raise InputError(public(f'"{name}" is not an option.{did_you_mean(name, known)}'))
    if problem["type"] == "missing":
        raise InputError(public(f"{name} is required."))
    if problem["type"] == "value_error":
        raise InputError(public(problem["msg"].removeprefix("Value error, ")))
    raise InputError(public(f"{name} cannot be {problem['input']!r}. {problem['msg']}."))
