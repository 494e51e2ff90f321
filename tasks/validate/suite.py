"""Validate the analysis table with a Great Expectations suite derived from the study."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import groupby
from typing import Any

import great_expectations as gx
import pandas as pd
from great_expectations import expectations as gxe
from great_expectations.data_context.types.base import ProgressBarsConfig

from manyarms.estimation.data.lists import holds_lists
from manyarms.estimation.errors import InputError, did_you_mean
from manyarms.estimation.options import Options
from manyarms.tasks.study.settings import Check, Study
from manyarms.tasks.validate.arguments import expected, fitted
from manyarms.tasks.validate.records import Records
from manyarms.tasks.validate.rules import CheckResult, Rule, rules

COUNTS_ONLY = {"result_format": "BASIC", "partial_unexpected_count": 0}
NOTHING_TO_CHECK = "It found no value to check."
MOST_COLUMNS = 20  # of a wide vector that get a check each; the rule on set-aside rows covers all


@dataclass(frozen=True)
class _Entry:
    expectation: Any
    result: Callable[[bool, int | None], CheckResult]


def run_suite(records: Records, study: Study, options: Options) -> list[CheckResult]:
    """For the standard checks, Great Expectations sees only the share of rows that break each."""
    frame, unlisted = records.frame, set(options.treatment_columns[MOST_COLUMNS:])
    needed = [name for name in dict.fromkeys(options.needed_columns) if name not in unlisted]
    needed = [name for name in needed if not holds_lists(frame[name])]  # none is an empty list
    standard = [*rules(records, study, options), *(_presence(frame[name]) for name in needed)]
    shares = pd.DataFrame({f"rule {j}": [rule.share] for j, rule in enumerate(standard)})
    results = _validate(shares, [_rule_entry(*each) for each in zip(shares, standard, strict=True)])
    for columns, checks in groupby(study.checks, _columns_read):
        stored = records.as_stored(columns)
        own = [_own_entry(check, stored) for check in checks]
        for _, alike in groupby(own, lambda pair: id(pair[1])):  # most share the frame itself
            entries, frames = zip(*alike, strict=True)
            results += _validate(frames[0], entries)
    return results


def _columns_read(check: Check) -> list[str] | None:
    """None if it may be any of them."""
    return None if "row_condition" in check.arguments else list(dict.fromkeys(check.columns))


def _rule_entry(column: str, rule: Rule) -> _Entry:
    expectation = gxe.ExpectColumnValuesToBeBetween(column=column, max_value=rule.tolerated)
    return _Entry(expectation, lambda passed, _: rule.result(passed))


def _presence(column: pd.Series) -> Rule:
    name, missing = "at least 90% of the values are present", column.isna().to_numpy()
    return Rule.of(missing, name, str(column.name), 0.1, severity="warning")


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
