"""What a run found, with small levels already withheld. Every output is made from this."""

from collections import Counter
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd

from manyarms.estimation.checks.control import SHOWS_BIAS
from manyarms.estimation.options import Options
from manyarms.estimation.result import Result
from manyarms.tasks.findings.validation import Validation
from manyarms.tasks.findings.withholding import with_withheld
from manyarms.tasks.ingest.ledger import Ledger
from manyarms.tasks.study.settings import Study
from manyarms.tasks.validate.rules import CheckResult, Group


@dataclass(frozen=True)
class Findings:
    study: Study
    validation: Validation
    results: dict[Group, Result]
    failures: dict[Group, str] = field(default_factory=dict)
    remarks: tuple[str, ...] = ()  # warnings about the run as a whole

    @classmethod
    def of(
        cls,
        study: Study,
        validation: Validation,
        fits: dict[Group, Result],
        failures: dict[Group, str],
    ) -> "Findings":
        results = {
            group: with_withheld(fit, validation.withheld_in(group), study.suppress_below)
            for group, fit in fits.items()
        }
        return cls(study, validation, results, failures)

    @cached_property
    def options(self) -> Options:
        """With patterns expanded."""
        return self.ledger.options(self.study)

    @property
    def ledger(self) -> Ledger:
        return self.validation.ledger

    @property
    def checks(self) -> list[CheckResult]:
        return self.validation.checks

    @cached_property
    def table(self) -> pd.DataFrame:
        tables = []
        for group, result in self.results.items():
            keys = dict(zip(self.study.by, group.labels, strict=True))
            tables.append(pd.concat([pd.DataFrame(keys, result.table.index), result.table], axis=1))
        table = pd.concat(tables, ignore_index=True)
        if self.study.display_name is not None:
            table["display_name"] = self.named(table)
        return table

    @cached_property
    def latest(self) -> pd.DataFrame:
        """The table's rows for each group's latest period, or all if there are no periods."""
        if self.study.period is None:
            return self.table
        periods = [latest_period(result.table) for result in self.results.values()]
        sizes = [len(result.table) for result in self.results.values()]
        return self.table[self.table["period"] == np.repeat(periods, sizes)]

    def named(self, table: pd.DataFrame) -> pd.Series:
        return table["treatment"].map(lambda label: self.validation.names.get(label, label))

    @property
    def has_own_intervals(self) -> bool:
        """Whether `effect` is the posterior mean, which `effect_low` and `effect_high` are of."""
        return any(result.method == "bayes" for result in self.results.values())

    @property
    def shows_bias(self) -> bool:
        return any(result.facts.get("control") == "shows bias" for result in self.results.values())

    @property
    def rows_read(self) -> int:
        return self.ledger.rows + sum(self.ledger.skipped.values())

    @property
    def rows_used(self) -> int:
        return int(sum(result.diagnostics["rows"] for result in self.results.values()))

    @property
    def exclusions(self) -> dict[str, int]:
        """Rows read less rows used, by reason."""
        reasons = Counter(self.ledger.skipped) + Counter(self.validation.set_aside)
        if self.failures:
            reasons["a group that failed"] = self.rows_read - self.rows_used - reasons.total()
        return dict(+reasons)

    @property
    def diagnostics(self) -> dict[str, float]:
        """The one fit's diagnostics; for groups, the counts that add up."""
        each = [result.diagnostics for result in self.results.values()]
        counted: tuple[str, ...] = ("treatments", "flagged_above", "flagged_below")
        counted += ("control_flagged",) * (self.study.control_outcome is not None)
        figures = {name: sum(one[name] for one in each) for name in counted}
        rows = {"rows": self.rows_used, "rows_set_aside": self.rows_read - self.rows_used}
        return (figures if self.study.by else each[0]) | rows

    @property
    def warnings(self) -> list[str]:
        failed = [f"Group {group} failed. {reason}" for group, reason in self.failures.items()]
        checks = [str(check) for check in self.checks if not check.passed]
        bias, fitting = list[str](), list[str]()
        for group, result in self.results.items():
            for warning in result.cautions:
                text = f"Group {group}: {warning}" if group.labels else str(warning)
                (bias if warning.code == SHOWS_BIAS else fitting).append(text)
        return [*bias, *failed, *self.remarks, *checks, *fitting, *self.ledger.notes]


def latest_period(table: pd.DataFrame) -> str:
    """The last that could be fitted."""
    fitted = table["period"][table["effect"].notna()]
    return (fitted if len(fitted) else table["period"]).iloc[-1]
