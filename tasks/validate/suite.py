"""Validate the analysis table with a Great Expectations suite derived from the study."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import groupby
from typing import Any

import great_expectations as gx
import numpy as np
import pandas as pd
from great_expectations import expectations as gxe
from great_expectations.data_context.types.base import ProgressBarsConfig

from manyarms.estimation.data.lists import holds_lists
from manyarms.estimation.errors import InputError, did_you_mean
from manyarms.estimation.options import Options
from manyarms.tasks.study.settings import Check, Study
from manyarms.tasks.validate.arguments import expected, fitted
from manyarms.tasks.validate.rules import CheckResult, Rule, rules

COUNTS_ONLY = {"result_format": "BASIC", "partial_unexpected_count": 0}
NOTHING_TO_CHECK = "It found no value to check."
MOST_COLUMNS = 20  # of a wide vector that get a check each; the rule on set-aside rows covers all


@dataclass(frozen=True)
class _Entry:
    expectation: Any
    result: Callable[[bool, int | None], CheckResult]


def run_suite(frame: pd.DataFrame, study: Study, options: Options) -> list[CheckResult]:
    """Great Expectations sees the columns that are checked, and each rule as one more column."""
    derived = {f"rule: {rule.name}": rule for rule in rules(frame, study, options)}
    unlisted = set(options.treatment_columns[MOST_COLUMNS:])
    needed = [name for name in options.needed_columns if name not in unlisted]
    needed = [name for name in needed if not holds_lists(frame[name])]  # none is an empty list
    standard = [
        *(_rule_entry(column, rule) for column, rule in derived.items()),
        *(_presence_entry(column) for column in dict.fromkeys(needed)),
    ]
    flags = {column: rule.broken.astype(np.int8) for column, rule in derived.items()}
    results = _validate(frame[list(dict.fromkeys(needed))].assign(**flags), standard)
    own = [_own_entry(check, frame) for check in study.checks]
    for _, alike in groupby(own, lambda pair: id(pair[1])):  # most share the frame itself
        entries, frames = zip(*alike, strict=True)
        results += _validate(frames[0], entries)
    return results


def _rule_entry(column: str, rule: Rule) -> _Entry:
    mostly = max(1 - rule.tolerated - 1e-12, 0)
    expectation = gxe.ExpectColumnValuesToBeInSet(column=column, value_set=[0], mostly=mostly)
    return _Entry(expectation, lambda passed, rows: rule.result(passed, rows or 0))


def _presence_entry(column: str) -> _Entry:
    def result(passed: bool, rows: int | None) -> CheckResult:
        name = "at least 90% of the values are present"
        return CheckResult(name, column, "warning", passed, rows)

    return _Entry(gxe.ExpectColumnValuesToNotBeNull(column=column, mostly=0.9), result)


def _own_entry(check: Check, frame: pd.DataFrame) -> tuple[_Entry, pd.DataFrame]:
    known = {
        kind.expectation_type: kind
        for name, kind in vars(gxe).items()
        if name.startswith("Expect") and getattr(kind, "expectation_type", None)
    }
    by_name = known | {kind.__name__: kind for kind in known.values()}
    if check.expectation not in by_name:
        hint = did_you_mean(check.expectation, known)
        raise InputError(f'"{check.expectation}" is not an expectation.{hint}')
    kind = by_name[check.expectation]
    for key in check.arguments.keys() - kind.__fields__.keys():
        hint = did_you_mean(key, kind.__fields__)
        raise InputError(f'"{key}" is not an argument of {check.expectation}.{hint}')
    arguments, frame = fitted(check, kind.expectation_type, frame)
    try:
        expectation = kind(**arguments)
    except ValueError as error:
        reason = " ".join(str(error).split())
        raise InputError(f"The check {check.expectation} is not valid: {reason}") from None

    def result(passed: bool, rows: int | None) -> CheckResult:
        column = ", ".join(check.columns)
        return CheckResult(check.expectation, column, check.severity, passed, rows, expected(check))

    return _Entry(expectation, result), frame


def _validate(frame: pd.DataFrame, entries: Sequence[_Entry]) -> list[CheckResult]:
    if not entries:
        return []
    context = gx.get_context(mode="ephemeral")
    context.variables.progress_bars = ProgressBarsConfig(globally=False)
    asset = context.data_sources.add_pandas("warehouse").add_dataframe_asset("records")
    batch = asset.add_batch_definition_whole_dataframe("all").get_batch({"dataframe": frame})
    for position, entry in enumerate(entries):
        entry.expectation.meta = {"position": position}
    suite = gx.ExpectationSuite("study", expectations=[entry.expectation for entry in entries])
    outcomes, results = batch.validate(suite, result_format=COUNTS_ONLY).results, {}
    context.data_sources.delete("warehouse")  # the latest context is global, and holds the frame
    for outcome in outcomes:
        assert outcome.expectation_config is not None
        position = outcome.expectation_config.meta["position"]
        count = outcome.result.get("unexpected_count")
        result = entries[position].result(bool(outcome.success), count and int(count))
        if reason := _crash(outcome.exception_info):
            raise InputError(
                f'The check "{result.check}" could not run on column "{result.column}". Do its '
                f"arguments suit the column's type? {reason}",
                private=[reason],
            )
        counts = outcome.result
        if result.passed and counts.get("element_count", 1) == counts.get("missing_count", 0):
            result = replace(result, severity="warning", passed=False, advice=NOTHING_TO_CHECK)
        results[position] = result
    return [results[position] for position in sorted(results)]


def _crash(info: Any) -> str:
    """Great Expectations reports its own exceptions as failed checks, in either of two shapes."""
    for each in [info] if "raised_exception" in (info or {}) else (info or {}).values():
        if each["raised_exception"]:
            return str(each["exception_message"]).strip() or "It gave no reason."
    return ""
