"""A study: the estimator's options, with the records to use and the rules for publishing."""

import hashlib
import re
import tomllib
from keyword import iskeyword
from pathlib import Path
from typing import Annotated, Any, Literal, Self
from unicodedata import category
from zoneinfo import available_timezones

from pydantic import BaseModel, ConfigDict, Field, field_validator, model_validator

from manyarms.estimation.errors import InputError, did_you_mean, public
from manyarms.estimation.options import Analysis, validated

# A name in backticks, or a bare one that is no function, attribute, argument or part of a text.
PANDAS_NAME = re.compile(r"""`([^`]+)`|"[^"]*"|'[^']*'|(?<![\w.])([^\W\d]\w*)\b(?!\(|=[^=])""")

Code = str | int | float
MissingValues = list[Code] | dict[str, list[Code]]
TypeName = Literal["text", "number", "date"]

BACKSLASHES = (
    "In double quotes a backslash starts an escape. Put a Windows path in single quotes, as in "
    r"path = 'C:\data\scores.csv', or use forward slashes."
)


class Source(BaseModel):
    """A file, a glob, or a query on a database. What is not given is found from the file."""

    model_config = ConfigDict(extra="forbid", frozen=True)

    path: str | None = Field(
        default=None, description="A file, a pattern with * or ?, or a folder of Parquet files."
    )
    url_env: str | None = Field(
        default=None, description="The environment variable that holds a database's SQLAlchemy URL."
    )
    query: str | None = Field(default=None, description="With url_env: a query in its own SQL.")
    sheet: str | int | None = Field(default=None, description="Excel sheet: name, or 1, 2, ...")
    encoding: str | None = Field(default=None, description="Text encoding, such as cp1250.")
    delimiter: str | None = Field(
        default=None, min_length=1, max_length=1, description="The character between fields."
    )
    decimal: Literal[".", ","] | None = Field(default=None, description="The decimal mark.")
    header_row: int | None = Field(default=None, ge=1, description="The line of column names.")
    catalog: str | None = Field(default=None, description="A SAS catalogue of value labels.")
    types: dict[str, TypeName] = Field(
        default={}, description="COLUMN=text, number or date, where its values leave doubt."
    )
    folder: Path = Path()  # what `path` and `catalog` are relative to

    @model_validator(mode="after")
    def _one_origin(self) -> Self:
        database = self.url_env is not None
        if (self.path is not None) == database or (self.query is not None) != database:
            raise ValueError("A source needs either a path, or both url_env and query.")
        if self.path is not None and re.search("[\b\t\n\f\r]", self.path):  # as "C:\temp" gives
            raise ValueError(f"A source's path holds a control character. {BACKSLASHES}")
        if self.url_env is not None and not self.url_env.isidentifier():
            raise ValueError("url_env is the name of an environment variable, not the URL itself.")
        return self


class Check(BaseModel):
    """A Great Expectations expectation. Its other keys are the expectation's arguments."""

    model_config = ConfigDict(extra="allow", frozen=True)

    expectation: str
    severity: Literal["error", "warning"] = "error"

    @property
    def arguments(self) -> dict[str, Any]:
        """The expectation's arguments."""
        return dict(self.model_extra or {})

    @property
    def columns(self) -> list[str]:
        """The columns that the expectation is about."""
        given = self.arguments
        single = [given[name] for name in ("column", "column_A", "column_B") if name in given]
        return [str(name) for name in (*single, *given.get("column_list", []))]

    @property
    def read_columns(self) -> list[str]:
        """The columns that it is about, and those that its `row_condition` names."""
        return list(dict.fromkeys([*self.columns, *_named_in(self.arguments.get("row_condition"))]))


def _named_in(condition: object) -> list[str]:
    """Find the columns of a condition in Great Expectations' syntax, as a table, or in pandas'."""
    if isinstance(condition, dict):
        inner = [name for each in condition.get("conditions", []) for name in _named_in(each)]
        return [condition["column"]["name"]] if "column" in condition else inner
    if not isinstance(condition, str):
        return []
    if named := re.findall(r"""\bcol\(\s*["'](.+?)["']\s*\)""", condition):
        return named
    found = PANDAS_NAME.findall(condition)
    return [quoted or bare for quoted, bare in found if quoted or (bare and not iskeyword(bare))]


class Schedule(BaseModel):
    """When a study runs by itself: a cron expression, and its time zone."""

    model_config = ConfigDict(extra="forbid", frozen=True)

    cron: str
    timezone: str = "UTC"

    @field_validator("timezone")
    @classmethod
    def _known(cls, zone: str) -> str:
        if zone not in (zones := available_timezones() | {"UTC"}):
            raise ValueError(f'"{zone}" is not a time zone.{did_you_mean(zone, zones)}')
        return zone


class Study(Analysis):
    """An analysis, with the sources of its records and the rules for publishing its results."""

    name: str = Field(min_length=1, max_length=200, description="Names the runs and experiment.")
    experiment: str | None = Field(
        default=None, min_length=1, max_length=250, description="In MLflow, if not the name."
    )
    sources: dict[str, Source] = Field(min_length=1, description="The files or databases, by name.")
    query: str | None = Field(
        default=None, description="One DuckDB SELECT that joins or changes the sources."
    )
    missing_values: MissingValues = Field(default=[], description="Codes that mean missing.")
    suppress_below: int = Field(
        default=5, ge=0, description="Withhold the figures of levels with fewer people."
    )
    suppress_events_below: int = Field(
        default=0, ge=0, description="Also withhold levels with fewer events, or non-events."
    )
    people: str | None = Field(
        default=None, description="A column of how many people a row stands for, in suppress_below."
    )
    better: Literal["higher", "lower"] | None = Field(
        default=None, description="Which way the outcome is good, for words, colours and ranks."
    )
    rows_are: str = Field(
        default="rows", min_length=1, description="What a row is, in the plural: pupils."
    )
    labels: dict[str, Annotated[str, Field(min_length=1)]] = Field(
        default={}, description="COLUMN=how the report names it."
    )
    display_name: str | None = Field(
        default=None, description="A column that names each level in the report."
    )
    keep_snapshots: int | None = Field(
        default=None, ge=1, description="How many of the study's snapshots stay. Default: all."
    )
    notify_url_env: str | None = Field(
        default=None, description="The environment variable that holds a webhook's address."
    )
    checks: list[Check] = Field(default=[], description="Great Expectations checks of your own.")
    schedule: Schedule | None = Field(
        default=None, description="When manyarms serve runs it: a cron, and a timezone."
    )

    @property
    def slug(self) -> str:
        """The name as it is safe in a path or an address. Different names stay different."""
        # Marks, such as Devanagari's vowel signs, belong to their letters.
        kept = (c if re.match(r"[\w-]", c) or category(c)[0] == "M" else " " for c in self.name)
        return self.marked(re.sub(" +", "-", "".join(kept)))

    def marked(self, safe: str) -> str:
        """Shorten a safe form of the name, and add a digest of the name if the two differ."""
        safe = safe.strip("-")[:60]
        if safe == self.name:
            return safe
        return f"{safe}-{hashlib.sha256(self.name.encode()).hexdigest()[:6]}".lstrip("-")

    @property
    def quantity_columns(self) -> list[str]:
        """The columns that must hold numbers, with any count of people."""
        return [*super().quantity_columns, *([] if self.people is None else [self.people])]

    @property
    def fewest_people(self) -> int:
        """The size under which a level is withheld."""
        return self.suppress_below

    @property
    def people_column(self) -> str | None:
        """The column of how many people a row stands for."""
        return self.people or self.trials

    @property
    def owner_columns(self) -> list[str]:
        """The columns that should have one value for each level."""
        return [*super().owner_columns, *filter(None, [self.display_name])]

    @property
    def wanted_columns(self) -> list[str]:
        """The columns that the records must have."""
        checked = [name for check in self.checks for name in check.read_columns]
        return list(dict.fromkeys([*super().wanted_columns, *checked]))

    @property
    def number_columns(self) -> list[str]:
        """The columns that may well hold numbers."""
        return [*self.quantity_columns, *self.covariates, *self.level_covariates]

    @property
    def spelled_columns(self) -> list[str]:
        """The columns whose spelling counts, though they look like numbers."""
        return [*self.label_columns, *self.treatment_columns, *self.key]

    def expanded(self, matches: dict[str, list[str]]) -> "Study":
        """Replace each pattern by the columns that it selects."""

        def expand(names: list[str]) -> list[str]:
            return list(dict.fromkeys(x for name in names for x in matches.get(name, [name])))

        treatment = self.treatment if isinstance(self.treatment, str) else expand(self.treatment)
        return self.changed({"treatment": treatment, "covariates": expand(self.covariates)})

    def changed(self, changes: dict[str, Any]) -> "Study":
        """Give a copy of the study with some settings changed, and checked again."""
        return validated(Study, dict(self) | changes, NESTED_KEYS)

    @field_validator("treatment", mode="before")
    @classmethod
    def _pattern_is_a_vector(cls, value: Any) -> Any:
        return [value] if isinstance(value, str) and "*" in value else value

    @model_validator(mode="after")
    def _holds_together(self) -> Self:
        if len(self.sources) > 1 and self.query is None:
            raise ValueError("With several sources, give a query that joins them.")
        if self.notify_url_env is not None and not self.notify_url_env.isidentifier():
            raise ValueError("notify_url_env names an environment variable, not the URL itself.")
        if self.display_name is not None and self.is_vector:
            raise ValueError("display_name names levels. A vector's components are its columns.")
        if self.display_name in self.quantity_columns:
            raise ValueError(f'"{self.display_name}" holds numbers, so it cannot be display_name.')
        for name in ("suppress_events_below", "people"):
            if getattr(self, name) and self.is_vector:
                raise ValueError(f"{name} is for a treatment with levels, not a vector.")
        return self


NESTED_KEYS = [*Source.model_fields, *Check.model_fields, *Schedule.model_fields]


def load_study(path: Path) -> Study:
    """Read a study file. Its paths are relative to it, and its name defaults to the file's."""
    try:
        values = {"name": path.stem} | tomllib.loads(path.read_text(encoding="utf-8-sig"))
    except OSError as error:
        raise InputError(public(f"{path} cannot be read: {error.strerror}.")) from None
    except UnicodeDecodeError:
        raise InputError(public(f"{path.name} is not UTF-8 text. Save it as UTF-8.")) from None
    except tomllib.TOMLDecodeError as error:
        hint = f" {BACKSLASHES}" if re.search("hex value|scape", str(error)) else ""
        raise InputError(public(f"{path.name} is not valid TOML: {error}.{hint}")) from None
    try:
        for name, source in _source_tables(values):
            _check_source_keys(name, source)
            source["folder"] = path.absolute().parent
        return validated(Study, values, NESTED_KEYS)
    except InputError as error:
        raise InputError(public(f"{path.name}: {error}")) from None


def _source_tables(values: dict[str, Any]) -> list[tuple[str, dict[str, Any]]]:
    sources = values.get("sources", {})
    if not isinstance(sources, dict) or not all(isinstance(s, dict) for s in sources.values()):
        raise InputError('Write each source as [sources.NAME], followed by path = "FILE".')
    return list(sources.items())


def _check_source_keys(name: str, source: dict[str, Any]) -> None:
    known = set(Source.model_fields) - {"folder"}
    for key in source.keys() - known:
        hint = did_you_mean(key, known)
        if key in Study.model_fields:
            hint = public(" Move it above the first [section] of the file.")
        raise InputError(public(f'"{key}" is not a setting of [sources.{name}].{hint}'))
