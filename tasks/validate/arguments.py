"""Bring a check's arguments and its column to one type, or say why the check cannot apply."""

from datetime import date, datetime, time
from typing import Any

import pandas as pd
from pandas.api import types

from manyarms.estimation.data.columns import as_text
from manyarms.estimation.errors import InputError
from manyarms.tasks.study.settings import Check

TRUTH = {"true": 1.0, "yes": 1.0, "false": 0.0, "no": 0.0}
BOUNDS = ("min_value", "max_value")
# Expectations whose bounds are values of the column, and not lengths, counts or shares.
BOUNDED = ("values_to_be_between", "_min_to_be", "_max_to_be", "_mean_to_be", "_median_to_be")
ON_NUMBERS = ("_stdev_", "_sum_", "_quantile_", "_z_score", "increasing", "decreasing")
ON_TEXT = ("regex", "like_pattern", "_lengths_", "strftime", "dateutil", "json")


def fitted(check: Check, name: str, frame: pd.DataFrame) -> tuple[dict[str, Any], pd.DataFrame]:
    """The arguments, and the frame to check them on. `name` is the expectation's own."""
    arguments = check.arguments
    columns = [frame[column] for column in check.columns]
    if "pair" in name and len({_contents(column) for column in columns}) > 1:
        raise _cannot(check, f"one holds {' and the other '.join(map(_contents, columns))}")
    if "value_pairs_set" in arguments:
        arguments["value_pairs_set"] = [
            [_value(check, column, value) for column, value in zip(columns, pair, strict=False)]
            for pair in arguments["value_pairs_set"]
        ]
    if len(columns) != 1:
        return arguments, frame
    column = columns[0]
    bounds = [key for key in BOUNDS if key in arguments and any(word in name for word in BOUNDED)]
    if any(word in name for word in ON_TEXT):
        column = _as_text(check, column)
    elif any(_is_number(arguments[key]) for key in bounds):
        column = _as_numbers(check, column, needed=True)
    elif any(isinstance(arguments[key], date) for key in bounds):
        column = _as_dates(check, column)
    elif any(word in name for word in ON_NUMBERS):
        column = _as_numbers(check, column, needed=False)
    for key in bounds:
        arguments[key] = _value(check, column, arguments[key])
    if "max_value" in bounds and _is_day(check.arguments["max_value"], arguments["max_value"]):
        whole_day = datetime.combine(arguments["max_value"], time.max)
        arguments["max_value"] = (
            arguments["max_value"] if arguments.get("strict_max") else whole_day
        )
    if isinstance(arguments.get("value_set"), list):
        arguments["value_set"] = [_value(check, column, value) for value in arguments["value_set"]]
    return arguments, frame if column is columns[0] else frame.assign(**{check.columns[0]: column})


def expected(check: Check) -> str:
    """The check's own arguments, as the study file gives them."""
    given = [
        f"{key} = {_shown(value)}"
        for key, value in check.arguments.items()
        if not key.startswith("column")
    ]
    return f"Expected: {', '.join(given)}." if given else ""


def _shown(value: Any) -> str:
    if isinstance(value, list):
        return f"[{', '.join([*map(_shown, value[:10]), *['...'] * (len(value) > 10)])}]"
    return f'"{value}"' if isinstance(value, str) else str(value)


def _value(check: Check, column: pd.Series, value: Any) -> Any:
    contents = _contents(column)
    if contents == "labels":
        return _label(column, value)
    try:
        if contents == "dates" and isinstance(value, str | date):
            moment = pd.Timestamp(
                value if isinstance(value, date) else datetime.fromisoformat(value)
            )
            return (moment.tz_convert(None) if moment.tz else moment).to_pydatetime()
        if contents == "numbers" and isinstance(value, str | int | float):
            return float(TRUTH.get(str(value).lower(), value))
    except ValueError:
        pass
    raise _cannot(check, f"it holds {contents}, and {_shown(value)} is not one")


def _label(column: pd.Series, value: Any) -> str:
    """A number means the label that spells it: 9 is "09", unless there is also a "9"."""
    labels = pd.Series(column.dropna().unique())
    if isinstance(value, str) or (labels == as_text(value)).any():
        return as_text(value)
    if isinstance(value, bool):
        same = labels.str.lower() == str(value).lower()
    elif _is_number(value):
        same = pd.to_numeric(labels, errors="coerce") == value
    else:
        same = pd.to_datetime(labels, errors="coerce", format="mixed") == pd.Timestamp(value)
    return labels[same].iloc[0] if same.any() else as_text(value)


def _as_text(check: Check, column: pd.Series) -> pd.Series:
    if _contents(column) == "labels":
        return column
    if _contents(column) == "dates" or (column.dropna() % 1).any():
        raise _cannot(
            check, f'it holds {_contents(column)}. To check their spelling, give it type "text"'
        )
    return column.astype("Int64").astype("str").where(column.notna())


def _as_numbers(check: Check, column: pd.Series, needed: bool) -> pd.Series:
    if _contents(column) != "labels":
        return column
    numbers = pd.to_numeric(column, errors="coerce")
    if numbers.count() == column.count():
        return numbers if numbers.abs().max() >= 2**53 else numbers.astype(float)  # long ids
    if needed:
        raise _cannot(check, "it holds labels that are not numbers")
    return column


def _as_dates(check: Check, column: pd.Series) -> pd.Series:
    if _contents(column) != "labels":
        return column
    dates = pd.to_datetime(column, errors="coerce", format="ISO8601")
    if dates.count() < column.count():
        raise _cannot(check, 'it holds labels. If they are dates, give it type "date"')
    return dates


def _is_day(given: Any, value: Any) -> bool:
    """A date with no time includes the whole of that day."""
    return isinstance(value, datetime) and len(str(given)) == len("2024-12-31")


def _is_number(value: Any) -> bool:
    return isinstance(value, int | float)


def _contents(column: pd.Series) -> str:
    if types.is_datetime64_any_dtype(column):
        return "dates"
    return "numbers" if types.is_numeric_dtype(column) else "labels"


def _cannot(check: Check, reason: str) -> InputError:
    columns = ", ".join(check.columns)
    return InputError(
        f'The check "{check.expectation}" could not run on column "{columns}": {reason}.'
    )
