"""Validate the records inside DuckDB, with a Great Expectations suite derived from the study."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import duckdb_sqlalchemy
import great_expectations as gx
from great_expectations import expectations as gxe
from great_expectations.data_context.types.base import ProgressBarsConfig
from great_expectations.expectations.metadata_types import FailureSeverity

from manyarms.estimation.errors import InputError, did_you_mean, public
from manyarms.estimation.screening.records import DIGEST, Records
from manyarms.estimation.screening.rules import CheckResult, Rule
from manyarms.sql import Sql, identifier, statement
from manyarms.tasks.study.settings import Check
from manyarms.tasks.validate.arguments import expected, fitted

COUNTS_ONLY = {"result_format": "BASIC", "partial_unexpected_count": 0}
NOTHING_TO_CHECK = "It found no value to check."
ENGINE = {
    "pool_reset_on_return": None,
    "isolation_level": "AUTOCOMMIT",
    "skip_autocommit_rollback": True,
}
# Great Expectations has no SQL for these, so they are given their columns as a pandas frame.
IN_PANDAS = ("regex", "increasing", "decreasing", "parseable", "json", "strftime", "_type")
SEVERITIES = {"error": FailureSeverity.CRITICAL, "warning": FailureSeverity.WARNING}
VIEW = "checked_records"

logging.getLogger("great_expectations").setLevel(logging.CRITICAL)  # its logs may quote a record


class Suite:
    """A checker that runs the standard rules, and then the study's own checks."""

    def __init__(self, checks: Sequence[Check]) -> None:
        self.checks = checks
        self.expectations: list[Any] = []
        self.results: list[CheckResult] = []

    def __call__(self, records: Records, rules: Sequence[Rule]) -> list[CheckResult]:
        """Validate the records, and keep the suite and its results."""
        self.expectations = [_as_expectation(rule, records) for rule in rules]
        outcomes = _validate(records, {}, self.expectations)
        self.results = []
        for rule, outcome in zip(rules, outcomes, strict=True):
            if reason := _crash(outcome.exception_info):
                raise RuntimeError(reason)
            rows = outcome.result.get("unexpected_count", outcome.result.get("observed_value"))
            self.results.append(rule.result(int(rows), bool(outcome.success)))
        self.results += [self._own_result(check, records) for check in self.checks]
        return self.results

    def as_json(self) -> dict[str, Any]:
        """Write the suite as Great Expectations does. It is about a snapshot's view `records`."""
        suite = gx.ExpectationSuite("study", expectations=[x.copy() for x in self.expectations])
        return dict(suite.to_json_dict())

    def _own_result(self, check: Check, records: Records) -> CheckResult:
        kind, column = _kind(check), ", ".join(check.columns)
        arguments, casts = fitted(check, kind.expectation_type, records)
        try:
            expectation = kind(**arguments, severity=SEVERITIES[check.severity])
        except ValueError as error:
            reason = public(" ".join(str(error).split()))
            raise InputError("The check {} is not valid: {}", check.expectation, reason) from None
        self.expectations.append(expectation)
        in_pandas = any(word in kind.expectation_type for word in IN_PANDAS)
        in_pandas |= arguments.get("condition_parser") == "pandas"
        names = (check.read_columns if check.columns else None) if in_pandas else None
        (outcome,) = _validate(records, casts, [expectation], in_pandas, names)
        if crash := _crash(outcome.exception_info):
            raise InputError(
                'The check "{}" could not run on column "{}". Do its arguments suit the column\'s '
                "type? {}",
                check.expectation,
                public(column),
                crash,
            )
        passed, counts = bool(outcome.success), outcome.result
        rows = counts.get("unexpected_count")
        result = CheckResult(
            check.expectation, column, check.severity, passed, rows and int(rows), expected(check)
        )
        if passed and counts.get("element_count", 1) == (counts.get("missing_count") or 0):
            return replace(result, severity="warning", passed=False, advice=NOTHING_TO_CHECK)
        return result


def _as_expectation(rule: Rule, records: Records) -> Any:
    severity = SEVERITIES[rule.severity]
    if rule.path == "missing":
        column, mostly = _stored_name(records[rule.column]), 1 - rule.tolerated
        return gxe.ExpectColumnValuesToNotBeNull(column=column, mostly=mostly, severity=severity)
    select = rule.select(Sql("\0")).replace("{", "{{").replace("}", "}}").replace("\0", "{batch}")
    return gxe.UnexpectedRowsExpectation(
        unexpected_rows_query=select, description=rule.name, severity=severity
    )


def _stored_name(column: Sql) -> str:
    return column[1:-1].replace('""', '"')


def _kind(check: Check) -> Any:
    known = {
        kind.expectation_type: kind
        for name, kind in vars(gxe).items()
        if name.startswith("Expect") and getattr(kind, "expectation_type", None)
    }
    by_name = known | {kind.__name__: kind for kind in known.values()}
    if check.expectation not in by_name:
        hint = public(did_you_mean(check.expectation, known))
        raise InputError('"{}" is not an expectation.{}', check.expectation, hint)
    kind = by_name[check.expectation]
    for key in check.arguments.keys() - kind.__fields__.keys():
        hint = public(did_you_mean(key, kind.__fields__))
        raise InputError('"{}" is not an argument of {}.{}', key, check.expectation, hint)
    return kind


def _validate(
    records: Records,
    casts: dict[str, Sql],
    expectations: Sequence[Any],
    in_pandas: bool = False,
    names: Sequence[str] | None = None,
) -> list[Any]:
    """Validate a view of the study's columns, or of some. `casts` stand in for a few of them."""
    database = records.database
    names = names or [name for name in records.columns if name != DIGEST]
    columns = {records[name]: casts.get(name, records[name]) for name in names}
    context: Any = gx.get_context(mode="ephemeral")
    context.variables.progress_bars = ProgressBarsConfig(globally=False)
    if in_pandas:
        frame = database.frame("session/project", table=records.table, columns=columns)
        asset = context.data_sources.add_pandas("warehouse").add_dataframe_asset("records")
        batch = asset.add_batch_definition_whole_dataframe("all").get_batch({"dataframe": frame})
    else:
        select = statement("session/project", table=records.table, columns=columns)
        database.run("session/create", kind=Sql("VIEW"), name=identifier(VIEW), select=select)
        engine = ENGINE | {
            "creator": lambda: duckdb_sqlalchemy.ConnectionWrapper(database.connection.cursor())
        }
        source = context.data_sources.add_sql(
            "warehouse", connection_string="duckdb:///:memory:", kwargs=engine
        )
        table = source.add_table_asset("records", table_name=VIEW)
        batch = table.add_batch_definition_whole_table("all").get_batch()
    try:
        return [batch.validate(each.copy(), result_format=COUNTS_ONLY) for each in expectations]
    finally:
        if not in_pandas:
            source.get_engine().dispose()
            source.get_execution_engine().close()
        context.data_sources.delete("warehouse")  # the latest context is global, and holds the rows


def _crash(info: Any) -> str:
    """Give the message of any exception, which Great Expectations reports as a failed check."""
    for each in [info] if "raised_exception" in (info or {}) else (info or {}).values():
        if each["raised_exception"]:
            return str(each["exception_message"]).strip() or "It gave no reason."
    return ""
