"""What a run found, with small levels already withheld. Every output is made from this."""

from collections import Counter
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd

from manyarms.estimation.data.groups import Group
from manyarms.estimation.errors import GRAVE, Caution, in_order, said_once
from manyarms.estimation.options import Options
from manyarms.estimation.result import Result, added_over_groups
from manyarms.estimation.screening.rules import CheckResult
from manyarms.tasks.disclose.census import Censuses
from manyarms.tasks.disclose.withholding import disclosed
from manyarms.tasks.findings.comparison import Comparison
from manyarms.tasks.findings.ratings import Ratings
from manyarms.tasks.findings.wording import Wording
from manyarms.tasks.load.ledger import Ledger
from manyarms.tasks.study.settings import Study
from manyarms.tasks.validate.validation import Validation


@dataclass(frozen=True)
class Findings:
    study: Study
    validation: Validation
    results: dict[Group, Result]
    failures: dict[Group, str] = field(default_factory=dict)
    remarks: tuple[str, ...] = ()  # warnings about the run as a whole
    adjustments: pd.DataFrame = field(default_factory=pd.DataFrame)  # by level and covariate

    @classmethod
    def of(
        cls,
        study: Study,
        validation: Validation,
        fits: dict[Group, Result],
        failures: dict[Group, str],
        counted: dict[Group, Censuses],
    ) -> "Findings":
        results, adjustments = {}, []
        for group, fit in fits.items():
            results[group], parts = disclosed(
                fit, counted.get(group, {}), validation.withheld_in(group), study
            )
            adjustments += [_keyed(parts, study, group)] * bool(len(parts))
        whole = pd.concat(adjustments, ignore_index=True) if adjustments else pd.DataFrame()
        return cls(study, validation, results, failures, adjustments=whole)

    def ratings(self, run: str = "", comparison: Comparison | None = None) -> Ratings:
        diagnostics = {group.labels: fit.diagnostics for group, fit in self.results.items()}
        facts = {group.labels: fit.facts for group, fit in self.results.items()}
        since = comparison or Comparison()
        parts = diagnostics, facts, self.adjustments, since.previous, since.changes
        return Ratings(self.study, run, self.table, *parts)

    @cached_property
    def words(self) -> Wording:
        return self.ratings().words

    @cached_property
    def options(self) -> Options:
        """With patterns expanded."""
        return self.validation.study.options

    @property
    def ledger(self) -> Ledger:
        return self.validation.ledger

    @property
    def checks(self) -> list[CheckResult]:
        return self.validation.checks

    @cached_property
    def table(self) -> pd.DataFrame:
        tables = [_keyed(fit.table, self.study, group) for group, fit in self.results.items()]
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
        names = self.study.labels if self.study.chosen_kind == "vector" else self.validation.names
        return table["treatment"].map(lambda label: names.get(label, label))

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
        each = list(self.results.values())
        rows = {"rows": self.rows_used, "rows_set_aside": self.rows_read - self.rows_used}
        return (added_over_groups(each) if self.study.by else each[0].diagnostics) | rows

    @property
    def warnings(self) -> list[str]:
        """What may change a decision, the gravest first."""
        failed = [f"Group {group} failed. {reason}" for group, reason in self.failures.items()]
        checks = [str(check) for check in self.checks if not check.passed]
        grave = [str(each) for each in self._cautions if each.code in GRAVE]
        fitting = [str(each) for each in self._cautions if not each.is_bookkeeping]
        reading = [str(each) for each in self.validation.findings if not each.is_bookkeeping]
        return list(dict.fromkeys([*grave, *failed, *self.remarks, *checks, *reading, *fitting]))

    @property
    def notes(self) -> list[str]:
        """The bookkeeping."""
        return [str(x) for x in (*self._cautions, *self.validation.findings) if x.is_bookkeeping]

    @cached_property
    def _cautions(self) -> list[Caution]:
        return in_order(
            said_once({str(x): fit.cautions for x, fit in self.results.items()}, "Group")
        )


def _keyed(table: pd.DataFrame, study: Study, group: Group) -> pd.DataFrame:
    keys = pd.DataFrame(dict(zip(study.by, group.labels, strict=True)), table.index)
    return pd.concat([keys, table], axis=1)


def latest_period(table: pd.DataFrame) -> str:
    """The last that could be fitted."""
    fitted = table["period"][table["effect"].notna()]
    return (fitted if len(fitted) else table["period"]).iloc[-1]
