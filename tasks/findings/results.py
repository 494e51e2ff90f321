"""What a run found, with small levels already withheld. Every output is made from this."""

from collections import Counter
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pandas as pd

from manyarms.estimation.data.groups import Group
from manyarms.estimation.driver import Joined
from manyarms.estimation.errors import GRAVE, Caution, in_order, said_once
from manyarms.estimation.inference.table import TABLES
from manyarms.estimation.options import Options
from manyarms.estimation.result import Result, added_over_groups, empty_table, stacked
from manyarms.estimation.screening.rules import CheckResult
from manyarms.tasks.disclose.demographics import (
    DemographicsByPeriod,
    level_details,
    without_names_of_levels,
)
from manyarms.tasks.disclose.withholding import disclosed, disclosed_composite
from manyarms.tasks.findings.ratings import PAGE_TABLES, Amendment, Ratings
from manyarms.tasks.findings.wording import Wording
from manyarms.tasks.load.ledger import Ledger
from manyarms.tasks.study.settings import Study
from manyarms.tasks.validate.validation import Validation


@dataclass(frozen=True)
class Findings:
    """All that a run found, for each group, with what was known of its records."""

    study: Study
    validation: Validation
    results: dict[Group, Result]
    failures: dict[Group, str] = field(default_factory=dict)
    remarks: tuple[str, ...] = ()  # warnings about the run as a whole
    adjustments: pd.DataFrame = field(default_factory=pd.DataFrame)  # by level and covariate

    details: pd.DataFrame = field(default_factory=pd.DataFrame)  # each level's events and parent
    composite: pd.DataFrame = field(default_factory=lambda: empty_table("composite"))
    amendment: Amendment | None = None

    @classmethod
    def of(
        cls,
        study: Study,
        validation: Validation,
        joined: Joined,
        counted: dict[Group, DemographicsByPeriod],
    ) -> "Findings":
        """Withhold what must not be published of the groups' fits."""
        results, parts, details = {}, {}, {}
        for group, fit in joined.results.items():
            results[group], parts[group.labels] = disclosed(
                fit, counted.get(group, {}), validation.withheld_in(group), study
            )
            details[group.labels] = level_details(results[group], counted.get(group, {}), study)
        failures = {group: x.message.shared(study.names) for group, x in joined.errors.items()}
        found = cls(study, validation, results, failures)
        names = [*found.table["treatment"].unique(), *validation.names.values()]
        return replace(
            found,
            adjustments=without_names_of_levels(stacked(parts, study.by), names),
            details=stacked(details, study.by),
            composite=disclosed_composite(joined.composite, found.table)
            if study.composite
            else joined.composite,
        )

    def ratings(self, run: str = "") -> Ratings:
        """Gather what the levels' pages are made from."""
        return Ratings(
            study=self.study,
            run=run,
            table=self.table,
            diagnostics={group.labels: fit.diagnostics for group, fit in self.results.items()},
            facts={group.labels: self.facts_of(fit) for group, fit in self.results.items()},
            tables=self.tables | {name: getattr(self, name) for name in PAGE_TABLES},
            amendment=self.amendment,
        )

    def facts_of(self, fit: Result) -> dict[str, str]:
        """Give one group's facts, with the codes of the warnings that apply to it."""
        codes = {x.code for x in (*fit.cautions, *self.validation.findings) if not x.is_bookkeeping}
        if not all(
            check.passed for check in self.checks[len(self.checks) - len(self.study.checks) :]
        ):
            codes.add("check failed")
        return fit.facts | {"warnings": ";".join(sorted(codes))}

    @cached_property
    def tables(self) -> dict[str, pd.DataFrame]:
        """The tables beside the main one, by name, with the labels of the groups in front."""
        tables = {name: self._stacked(name) for name in TABLES}
        return tables | {"composite": self.composite}

    def _stacked(self, name: str) -> pd.DataFrame:
        parts = {group.labels: getattr(fit, name) for group, fit in self.results.items()}
        return stacked(parts, self.study.by)

    @cached_property
    def words(self) -> Wording:
        """The study's words and units."""
        return self.ratings().words

    @cached_property
    def options(self) -> Options:
        """The estimator's options, with patterns expanded to the columns that they match."""
        return self.validation.study.options

    @property
    def ledger(self) -> Ledger:
        """The account of the study's rows."""
        return self.validation.ledger

    @property
    def checks(self) -> list[CheckResult]:
        """The outcome of each check on the records."""
        return self.validation.checks

    @cached_property
    def table(self) -> pd.DataFrame:
        """The table of estimates for all the groups, with any display names."""
        table = self._stacked("table")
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
        """Give the name to show for each row of a table: its display name, or else its label."""
        names = self.study.labels if self.study.is_vector else self.validation.names
        return table["treatment"].map(lambda label: names.get(label, label))

    @property
    def has_own_intervals(self) -> bool:
        """Whether `effect` is the posterior mean, which `effect_low` and `effect_high` are of."""
        return any(result.method == "bayes" for result in self.results.values())

    @property
    def shows_bias(self) -> bool:
        """Whether the control outcome shows bias in any group."""
        return any(result.facts.get("control") == "shows bias" for result in self.results.values())

    @property
    def rows_read(self) -> int:
        """The number of rows that were read, with any that were skipped."""
        return self.ledger.rows + sum(self.ledger.skipped.values())

    @property
    def rows_used(self) -> int:
        """The number of rows that were fitted."""
        return int(sum(result.diagnostics["rows"] for result in self.results.values()))

    @property
    def exclusions(self) -> dict[str, int]:
        """The rows that were read and not used, by reason."""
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


def latest_period(table: pd.DataFrame) -> str:
    """Give the last period that could be fitted."""
    fitted = table["period"][table["effect"].notna()]
    return (fitted if len(fitted) else table["period"]).iloc[-1]
