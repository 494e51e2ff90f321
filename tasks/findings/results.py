"""What a run found, with small levels already withheld. Every output is made from this."""

from collections import Counter
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pandas as pd

from manyarms.estimation.errors import InputError
from manyarms.estimation.options import LEVEL_PREFIX, Options
from manyarms.estimation.result import Result
from manyarms.tasks.ingest.ledger import Ledger
from manyarms.tasks.study.settings import Study
from manyarms.tasks.validate.rules import CheckResult, Group

# Each of these can be the figure of a single level.
EXTREMES = ("effective_n_min", "largest_weight")


@dataclass(frozen=True)
class Findings:
    study: Study
    options: Options  # with patterns expanded
    ledger: Ledger
    set_aside: dict[str, int]  # reason -> rows, before any fitting
    checks: list[CheckResult]
    results: dict[Group, Result]
    failures: dict[Group, str] = field(default_factory=dict)
    remarks: tuple[str, ...] = ()  # warnings about the run as a whole

    @cached_property
    def table(self) -> pd.DataFrame:
        tables = []
        for group, result in self.results.items():
            keys = dict(zip(self.study.by, group.labels, strict=True))
            tables.append(pd.concat([pd.DataFrame(keys, result.table.index), result.table], axis=1))
        return pd.concat(tables, ignore_index=True)

    @property
    def has_own_intervals(self) -> bool:
        """Whether `effect` is the posterior mean, which `effect_low` and `effect_high` are of."""
        return any(result.method == "bayes" for result in self.results.values())

    @property
    def rows_read(self) -> int:
        return self.ledger.rows + sum(self.ledger.skipped.values())

    @property
    def rows_used(self) -> int:
        return int(sum(result.diagnostics["rows"] for result in self.results.values()))

    @property
    def exclusions(self) -> dict[str, int]:
        """Rows read less rows used, by reason."""
        reasons = Counter(self.ledger.skipped) + Counter(self.set_aside)
        if self.failures:
            reasons["a group that failed"] = self.rows_read - self.rows_used - reasons.total()
        return dict(+reasons)

    @property
    def diagnostics(self) -> dict[str, float]:
        """The one fit's diagnostics; for groups, the counts that add up."""
        each = [result.diagnostics for result in self.results.values()]
        counted = ("treatments", "flagged_above", "flagged_below")
        figures = {name: sum(one[name] for one in each) for name in counted}
        rows = {"rows": self.rows_used, "rows_set_aside": self.rows_read - self.rows_used}
        return (figures if self.study.by else each[0]) | rows

    @property
    def warnings(self) -> list[str]:
        failed = [f"Group {group} failed. {reason}" for group, reason in self.failures.items()]
        checks = [str(check) for check in self.checks if not check.passed]
        fitting = [
            f"Group {group}: {warning}" if group.labels else warning
            for group, result in self.results.items()
            for warning in result.warnings
        ]
        return [*failed, *self.remarks, *checks, *fitting, *self.ledger.notes]


def suppress(result: Result, study: Study) -> Result:
    """Withhold every figure of a level, or of a component, that rests on too few rows."""
    table, fewest = result.table.copy(), study.suppress_below
    small = table["n"] < fewest
    if study.chosen_kind == "vector":
        off = result.diagnostics["rows"] - table["n"]
        small |= (off > 0) & (off < fewest)
    if not small.any():
        return result
    if small.all():
        raise InputError(f"Everything has fewer rows than suppress_below, which is {fewest}.")
    baseline = str(study.baseline).removeprefix(LEVEL_PREFIX)
    if isinstance(study.baseline, str) and baseline in set(table["treatment"][small]):
        raise InputError(f'The baseline "{baseline}" is suppressed. Choose another baseline.')
    for name in table.select_dtypes("number"):
        table[name] = np.where(small, np.nan, table[name])
    table.loc[small, ["flag", "note"]] = ["suppressed", f"fewer than {fewest} rows"]
    flags = {f"flagged_{side}": float((table["flag"] == side).sum()) for side in ("above", "below")}
    kept = {name: value for name, value in result.diagnostics.items() if name not in EXTREMES}
    return replace(result, table=table, diagnostics=kept | flags)
