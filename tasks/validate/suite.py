"""Validate the analysis table with a Great Expectations suite derived from the study."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import great_expectations as gx
import pandas as pd
from great_expectations import expectations as gxe
from great_expectations.data_context.types.base import ProgressBarsConfig

from manyarms.estimation.data.tables import Table, blocks, tally
from manyarms.estimation.errors import InputError, did_you_mean
from manyarms.estimation.options import Options
from manyarms.tasks.study.settings import Check, Study
from manyarms.tasks.validate.arguments import expected, fitted
from manyarms.tasks.validate.records import with_text
from manyarms.tasks.validate.rules import CheckResult, Rule, SetAside, rules

COUNTS_ONLY = {"result_format": "BASIC", "partial_unexpected_count": 0}
NOTHING_TO_CHECK = "It found no value to check."
MOST_COLUMNS = 20  # of a wide vector that get a check each; the rule on set-aside rows covers all
# Expectations that judge each row alone, so that their counts add over blocks of rows.
BY_ROW = (
    *("column_values_to_be_between", "column_values_to_be_in_set", "_to_not_be_in_set"),
    *("_be_null", "_lengths_", "regex", "like_pattern", "_parseable", "json_schema", "strftime"),
    *("_pair_values_", "_multicolumn_", "_within_record"),
)
COUNTS = ("element_count", "missing_count", "unexpected_count")
SETS = {"value_set", "value_pairs_set"}


@dataclass(frozen=True)
class _Verdict:
    passed: bool
    counts: dict[str, Any]
    crash: str


def run_suite(
    records: Table, study: Study, options: Options, set_aside: SetAside
) -> list[CheckResult]:
    """For the standard checks, Great Expectations sees only the share of rows that break each."""
    listed = set(options.needed_columns) - set(options.treatment_columns[MOST_COLUMNS:])
    standard = rules(records, study, set_aside) + [
        Rule("at least 90% of the values are present", name, rows, len(records), 0.1, "", "warning")
        for name, rows in set_aside.missing.items()
        if name in listed
    ]
    shares = pd.DataFrame({f"rule {j}": [rule.share] for j, rule in enumerate(standard)})
    limits = [
        gxe.ExpectColumnValuesToBeBetween(column=column, max_value=rule.tolerated)
        for column, rule in zip(shares, standard, strict=True)
    ]
    results = [x.result(y.passed) for x, y in zip(standard, _validate(shares, limits), strict=True)]
    return results + [_own_result(check, records) for check in study.checks]


def _own_result(check: Check, records: Table) -> CheckResult:
    kind, column, verdicts = _kind(check), ", ".join(check.columns), []
    # Which label a number in a set means depends on all the labels.
    has_set = check.columns and SETS & check.arguments.keys()
    values = with_text(tally(records, check.columns).cells) if has_set else None
    for frame in _frames(check, kind.expectation_type, records):
        arguments, frame = fitted(check, kind.expectation_type, frame)
        if values is not None:
            arguments = fitted(check, kind.expectation_type, values)[0]
        verdicts += _validate(frame, [_expectation(check, kind, arguments)])
        if reason := verdicts[-1].crash:
            raise InputError(
                f'The check "{check.expectation}" could not run on column "{column}". Do its '
                f"arguments suit the column's type? {reason}",
                private=[reason],
            )
    passed, counts = verdicts[0].passed, verdicts[0].counts
    if len(verdicts) > 1:
        counts = {x: sum(each.counts.get(x) or 0 for each in verdicts) for x in COUNTS}
        judged = counts["element_count"] - counts["missing_count"]
        good, mostly = judged - counts["unexpected_count"], check.arguments.get("mostly", 1)
        passed = not judged or good / judged >= float(mostly)
    rows = counts.get("unexpected_count")
    result = CheckResult(
        check.expectation, column, check.severity, passed, rows and int(rows), expected(check)
    )
    if passed and counts.get("element_count", 1) == counts.get("missing_count", 0):
        return replace(result, severity="warning", passed=False, advice=NOTHING_TO_CHECK)
    return result


def _frames(check: Check, name: str, records: Table) -> Iterable[pd.DataFrame]:
    """As little at a time as the check allows. A condition may ask anything of any column."""
    has_condition = "row_condition" in check.arguments
    if "table_row_count" in name and not has_condition:
        return [pd.DataFrame(index=range(len(records)))]
    columns = check.columns if check.columns and not has_condition else list(records.dtypes.index)
    frames = map(with_text, blocks(records, columns))
    if "table_column" in name:
        return [next(frames)]
    if any(word in name for word in BY_ROW) and not has_condition:
        return frames
    return [pd.concat(frames, ignore_index=True)]


def _kind(check: Check) -> Any:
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
    return kind


def _expectation(check: Check, kind: Any, arguments: dict[str, Any]) -> Any:
    try:
        return kind(**arguments)
    except ValueError as error:
        reason = " ".join(str(error).split())
        raise InputError(f"The check {check.expectation} is not valid: {reason}") from None


def _validate(frame: pd.DataFrame, expectations: Sequence[Any]) -> list[_Verdict]:
    context = gx.get_context(mode="ephemeral")
    context.variables.progress_bars = ProgressBarsConfig(globally=False)
    asset = context.data_sources.add_pandas("warehouse").add_dataframe_asset("records")
    batch = asset.add_batch_definition_whole_dataframe("all").get_batch({"dataframe": frame})
    numbered = [x.copy(update={"meta": {"place": j}}) for j, x in enumerate(expectations)]
    suite = gx.ExpectationSuite("study", expectations=numbered)
    outcomes: list[Any] = batch.validate(suite, result_format=COUNTS_ONLY).results
    context.data_sources.delete("warehouse")  # the latest context is global, and holds the frame
    outcomes.sort(key=lambda x: x.expectation_config.meta["place"])
    return [_Verdict(bool(x.success), x.result, _crash(x.exception_info)) for x in outcomes]


def _crash(info: Any) -> str:
    """Great Expectations reports its own exceptions as failed checks, in either of two shapes."""
    for each in [info] if "raised_exception" in (info or {}) else (info or {}).values():
        if each["raised_exception"]:
            return str(each["exception_message"]).strip() or "It gave no reason."
    return ""
