"""Bring a check's arguments and its column to one type, or say why the check cannot apply."""

from datetime import UTC, date, datetime, time
from typing import Any

from manyarms.estimation.data.columns import as_text
from manyarms.estimation.errors import InputError, public
from manyarms.estimation.screening.records import Records
from manyarms.sql import Sql, cast
from manyarms.tasks.study.settings import Check

TRUTH = {"true": 1.0, "yes": 1.0, "false": 0.0, "no": 0.0}
BOUNDS = ("min_value", "max_value")
# Expectations whose bounds are values of the column, and not lengths, counts or shares.
BOUNDED = ("values_to_be_between", "_min_to_be", "_max_to_be", "_mean_to_be", "_median_to_be")
ON_NUMBERS = ("_stdev_", "_sum_", "_quantile_", "_z_score", "increasing", "decreasing")
ON_TEXT = ("regex", "like_pattern", "_lengths_", "strftime", "dateutil", "json")


def fitted(check: Check, kind: str, records: Records) -> tuple[dict[str, Any], dict[str, Sql]]:
    """Return the arguments, and any cast that the column needs.

    `kind` is the expectation's name.
    """
    arguments, contents = check.arguments, [records.contents(name) for name in check.columns]
    if "lists" in contents and "null" not in kind:
        raise _cannot(check, "it holds lists")
    if "pair" in kind and len(set(contents)) > 1:
        raise _cannot(check, f"one holds {' and the other '.join(contents)}")
    if "value_pairs_set" in arguments:
        arguments["value_pairs_set"] = [
            [
                _value(check, records, *each)
                for each in zip(check.columns, contents, pair, strict=False)
            ]
            for pair in arguments["value_pairs_set"]
        ]
    if len(check.columns) != 1:
        return arguments, {}
    bounds = [key for key in BOUNDS if key in arguments and any(word in kind for word in BOUNDED)]
    name = check.columns[0]
    column, held = _seen_as(check, kind, [arguments[key] for key in bounds], records)
    for key in bounds:
        arguments[key] = _value(check, records, name, held, arguments[key])
    is_day = len(str(check.arguments.get("max_value"))) == len("2024-12-31")
    if "max_value" in bounds and held == "dates" and is_day and not arguments.get("strict_max"):
        arguments["max_value"] = datetime.combine(arguments["max_value"], time.max)  # all of it
    if isinstance(arguments.get("value_set"), list):
        arguments["value_set"] = [
            _value(check, records, name, held, x) for x in arguments["value_set"]
        ]
    return arguments, {name: column}


def expected(check: Check) -> str:
    """Show the check's own arguments, as the study file gives them."""
    given = [
        f"{key} = {_shown(x)}" for key, x in check.arguments.items() if not key.startswith("column")
    ]
    return f"Expected: {', '.join(given)}." if given else ""


def _shown(value: Any) -> str:
    if isinstance(value, list):
        return f"[{', '.join(map(_shown, value[:10]))}{', ...' if value[10:] else ''}]"
    return f'"{value}"' if isinstance(value, str) else str(value)


def _seen_as(check: Check, kind: str, bounds: list[Any], records: Records) -> tuple[Sql, str]:
    """Give the column as the expectation needs it, and say what it then holds."""
    name = check.columns[0]
    column, held = records[name], records.contents(name)
    if any(word in kind for word in ON_TEXT) and held != "labels":
        if held == "dates" or not records.ranges([name])[1][name].is_whole:
            raise _cannot(check, f'it holds {held}. To check their spelling, give it type "text"')
        return cast(cast(column, "HUGEINT"), "VARCHAR"), "labels"
    has_numbers = any(isinstance(each, int | float) for each in bounds)
    has_dates = any(isinstance(each, date) for each in bounds)
    if held == "labels" and (has_numbers or has_dates or any(word in kind for word in ON_NUMBERS)):
        found = records.database.one("marts/label_types", records=records.table, column=column)
        if has_dates and not found.are_dates:
            raise _cannot(check, 'it holds labels. If they are dates, give it type "date"')
        if has_dates:
            return cast(column, "TIMESTAMP"), "dates"
        if found.are_numbers:  # long ids keep all their digits
            return cast(column, "BIGINT" if found.are_integers else "DOUBLE"), "numbers"
        if has_numbers:
            raise _cannot(check, "it holds labels that are not numbers")
    return column, held


def _value(check: Check, records: Records, name: str, held: str, value: Any) -> Any:
    """Convert one argument of a check to the type that its column holds.

    A number means the label that spells it: 9 is "09", unless there is also a "9".
    """
    if held == "labels":
        blanks = {"records": records.table, "column": records[name], "text": as_text(value)}
        found = (
            [] if isinstance(value, str) else records.database.rows("marts/spelling_of", **blanks)
        )
        return found[0].label if found else as_text(value)
    try:
        if held == "dates" and isinstance(value, str | date):
            moment = datetime.fromisoformat(str(value))
            return moment.astimezone(UTC).replace(tzinfo=None) if moment.tzinfo else moment
        if held == "numbers" and isinstance(value, str | int | float):
            return float(TRUTH.get(str(value).lower(), value))
    except ValueError:
        pass
    raise _cannot(check, f"it holds {held}, and {_shown(value)} is not one")


def _cannot(check: Check, reason: str) -> InputError:
    columns = ", ".join(check.columns)
    return InputError(
        public(f'The check "{check.expectation}" could not run on column "{columns}": {reason}.')
    )
