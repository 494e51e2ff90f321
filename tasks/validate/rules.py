"""What the analysis table must meet before any fitting, and its groups."""

from dataclasses import dataclass

import pandas as pd

from manyarms.estimation.data.columns import is_missing
from manyarms.estimation.data.groups import has_group
from manyarms.estimation.data.lists import holds_lists
from manyarms.estimation.data.preparation import usable_rows
from manyarms.estimation.errors import Caution, InputError
from manyarms.estimation.families import choose_family
from manyarms.estimation.numerics.arrays import Mask
from manyarms.estimation.options import Options
from manyarms.tasks.study.settings import Study
from manyarms.tasks.validate.records import Records


@dataclass(frozen=True)
class CheckResult:
    """The outcome of one check. It counts rows and never quotes a value."""

    check: str
    column: str
    severity: str
    passed: bool
    rows: int | None  # those that break it, where it is about rows
    advice: str = ""

    def __str__(self) -> str:
        column = f' on column "{self.column}"' if self.column else ""
        rows = "" if self.rows is None else f" in {self.rows:,} rows"
        return f'The check "{self.check}" failed{column}{rows}. {self.advice}'.strip()


@dataclass(frozen=True)
class Rule:
    """A check that every study has."""

    name: str
    column: str
    rows: int  # that break it
    share: float
    tolerated: float  # the largest share
    advice: str
    severity: str

    @classmethod
    def of(
        cls,
        broken: Mask,
        name: str,
        column: str,
        tolerated: float,
        advice: str = "",
        severity: str = "error",
    ) -> "Rule":
        rows = int(broken.sum())
        return cls(name, column, rows, rows / len(broken), tolerated, advice, severity)

    def result(self, passed: bool) -> CheckResult:
        advice = self.advice * (not passed)
        return CheckResult(self.name, self.column, self.severity, passed, self.rows, advice)


def rules(records: Records, study: Study, options: Options) -> list[Rule]:
    frame = records.frame
    usable, reasons = set_aside(frame, study, options)
    limit = study.max_set_aside
    counts = ", ".join(f"{rows:,} have {reason}" for reason, rows in reasons.items())
    found = [
        Rule.of(
            ~usable,
            f"at most {limit * 100:g}% of the rows are set aside",
            _most_missing(frame, study, options) if reasons else "",
            limit,
            f"Of {len(frame):,} rows, {counts}. Mend the data, or raise max_set_aside.",
        )
    ]
    if study.key:
        cause = "A join may be multiplying rows." if study.query else "Remove the repeats."
        repeated = records.repeated(study.key)
        found.append(Rule.of(repeated, "the key is unique", ", ".join(study.key), 0, cause))
    return found


def check_directly(records: Records, study: Study, options: Options) -> list[CheckResult]:
    return [rule.result(rule.share <= rule.tolerated) for rule in rules(records, study, options)]


def failed_for_bias(bias: Caution) -> CheckResult:
    advice = f"{bias} To go on all the same, set max_set_aside = 1."
    return CheckResult(
        "the rows set aside are like the rest", bias.about, "error", False, None, advice
    )


def stop_on_failure(results: list[CheckResult], where: str) -> None:
    if failed := [str(each) for each in results if each.severity == "error" and not each.passed]:
        raise InputError(f"{where}: {' '.join(failed)}")


def set_aside(frame: pd.DataFrame, study: Study, options: Options) -> tuple[Mask, dict[str, int]]:
    """Which rows can be used, and how many of the others there are by their first reason."""
    usable, reasons = usable_rows(frame, choose_family(frame, options))
    grouped = has_group(frame, study.by)
    if lost := int((usable & ~grouped).sum()):
        reasons["no group"] = lost
    return usable & grouped, reasons


def _most_missing(frame: pd.DataFrame, study: Study, options: Options) -> str:
    needed = [name for name in (*options.needed_columns, *study.by) if not holds_lists(frame[name])]
    return max(needed, key=lambda name: is_missing(frame[name]).sum())
