"""What the analysis table must meet before any fitting, and its groups."""

from dataclasses import dataclass

import pandas as pd

from manyarms.estimation.data.groups import has_group
from manyarms.estimation.data.losses import missing_counts
from manyarms.estimation.data.preparation import first_faults
from manyarms.estimation.data.tables import Table, counts
from manyarms.estimation.errors import Caution, InputError
from manyarms.estimation.families import choose_family
from manyarms.estimation.numerics.arrays import Mask
from manyarms.estimation.options import Options
from manyarms.tasks.study.settings import Study
from manyarms.tasks.validate.records import repeated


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
class SetAside:
    """The rows that cannot be used."""

    reasons: dict[str, int]  # each row's first
    missing: dict[str, int]  # by the columns that a row needs

    @classmethod
    def of(cls, records: Table, study: Study, options: Options) -> "SetAside":
        def faults(block: pd.DataFrame) -> dict[str, Mask]:
            usable, faults = first_faults(block, choose_family(block, options))
            return faults | {"no group": usable & ~has_group(block, study.by)}

        needed = [*options.needed_columns, *study.by]
        reasons = {x: rows for x, rows in counts(records, needed, faults).items() if rows}
        return cls(reasons, missing_counts(records, needed))


@dataclass(frozen=True)
class Rule:
    """A check that every study has."""

    name: str
    column: str
    rows: int  # that break it
    among: int
    tolerated: float  # the largest share
    advice: str = ""
    severity: str = "error"

    @property
    def share(self) -> float:
        return self.rows / self.among

    def result(self, passed: bool) -> CheckResult:
        advice = self.advice * (not passed)
        return CheckResult(self.name, self.column, self.severity, passed, self.rows, advice)


def rules(records: Table, study: Study, set_aside: SetAside) -> list[Rule]:
    reasons, missing, limit = set_aside.reasons, set_aside.missing, study.max_set_aside
    causes = ", ".join(f"{rows:,} have {reason}" for reason, rows in reasons.items())
    found = [
        Rule(
            f"at most {limit * 100:g}% of the rows are set aside",
            max(missing, key=missing.__getitem__) if reasons else "",
            sum(reasons.values()),
            len(records),
            limit,
            f"Of {len(records):,} rows, {causes}. Mend the data, or raise max_set_aside.",
        )
    ]
    if study.key:
        cause = "A join may be multiplying rows." if study.query else "Remove the repeats."
        rows = repeated(records, study.key)
        found.append(Rule("the key is unique", ", ".join(study.key), rows, len(records), 0, cause))
    return found


def check_directly(
    records: Table, study: Study, options: Options, set_aside: SetAside
) -> list[CheckResult]:
    return [rule.result(rule.share <= rule.tolerated) for rule in rules(records, study, set_aside)]


def failed_for_bias(bias: Caution) -> CheckResult:
    advice = f"{bias} To go on all the same, set max_set_aside = 1."
    return CheckResult(
        "the rows set aside are like the rest", bias.about, "error", False, None, advice
    )


def stop_on_failure(results: list[CheckResult], where: str) -> None:
    if failed := [str(each) for each in results if each.severity == "error" and not each.passed]:
        raise InputError(f"{where}: {' '.join(failed)}")
