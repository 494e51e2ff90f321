"""What the analysis table must meet before any fitting, and its groups."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from manyarms.estimation.data.columns import is_missing, natural_order
from manyarms.estimation.data.levels import SEPARATOR, compound_labels
from manyarms.estimation.data.limits import check_limit
from manyarms.estimation.data.lists import holds_lists
from manyarms.estimation.data.preparation import usable_rows
from manyarms.estimation.errors import Caution, InputError
from manyarms.estimation.families import choose_family
from manyarms.estimation.inference.table import COLUMNS, PREDICTIONS
from manyarms.estimation.numerics.arrays import Ints, Mask, group_order
from manyarms.estimation.options import Options
from manyarms.tasks.study.settings import Study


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
    """A check that every study has, with the rows that break it."""

    name: str
    column: str
    broken: Mask
    tolerated: float  # share of the rows
    advice: str

    def result(self, passed: bool, rows: int) -> CheckResult:
        return CheckResult(
            self.name, self.column, "error", passed, rows, self.advice * (not passed)
        )


@dataclass(frozen=True)
class Group:
    labels: tuple[str, ...] = ()  # its value of each column in `by`

    def __str__(self) -> str:
        return SEPARATOR.join(self.labels)


def rules(frame: pd.DataFrame, study: Study, options: Options) -> list[Rule]:
    usable, reasons = set_aside(frame, study, options)
    limit = study.max_set_aside
    counts = ", ".join(f"{rows:,} have {reason}" for reason, rows in reasons.items())
    found = [
        Rule(
            f"at most {limit * 100:g}% of the rows are set aside",
            _most_missing(frame, study, options) if reasons else "",
            ~usable,
            limit,
            f"Of {len(frame):,} rows, {counts}. Mend the data, or raise max_set_aside.",
        )
    ]
    if study.key:
        cause = "A join may be multiplying rows." if study.query else "Remove the repeats."
        repeated = frame.duplicated(study.key, keep=False).to_numpy()
        found.append(Rule("the key is unique", ", ".join(study.key), repeated, 0, cause))
    return found


def check_directly(frame: pd.DataFrame, study: Study, options: Options) -> list[CheckResult]:
    return [
        rule.result(bool(rule.broken.mean() <= rule.tolerated), int(rule.broken.sum()))
        for rule in rules(frame, study, options)
    ]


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
    grouped = has_group(frame, study)
    if lost := int((usable & ~grouped).sum()):
        reasons["no group"] = lost
    return usable & grouped, reasons


def groups_of(frame: pd.DataFrame, study: Study) -> dict[Group, Ints | slice]:
    """Each group's rows. A study without `by` is one group."""
    if not study.by:
        return {Group(): slice(None)}
    added = [name for name in ("exposure", "trials", "period") if getattr(study, name) is not None]
    if clash := set(study.by) & {*COLUMNS, *added, *PREDICTIONS * (study.period is not None)}:
        raise InputError(f'by names "{clash.pop()}", as the results do. Rename it in a query.')
    rows = np.flatnonzero(has_group(frame, study))
    keys = frame[study.by].iloc[rows]
    code, names = compound_labels(keys)
    check_limit("groups", len(names), "by")
    members = np.split(group_order(code), np.cumsum(np.bincount(code))[:-1])
    return {
        Group(tuple(map(str, keys.iloc[members[j][0]]))): rows[members[j]]
        for j in natural_order(names)
    }


def has_group(frame: pd.DataFrame, study: Study) -> Mask:
    present = np.ones(len(frame), bool)
    for name in study.by:
        present &= ~is_missing(frame[name])
    return present


def _most_missing(frame: pd.DataFrame, study: Study, options: Options) -> str:
    needed = [name for name in (*options.needed_columns, *study.by) if not holds_lists(frame[name])]
    return max(needed, key=lambda name: is_missing(frame[name]).sum())
