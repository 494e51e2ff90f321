"""What is known of a study's records before any fitting, and may be published."""

import math
from dataclasses import dataclass

import pandas as pd

from manyarms.estimation.data.groups import Group
from manyarms.estimation.data.levels import compound_labels
from manyarms.estimation.errors import Caution, InputError
from manyarms.estimation.screening.examination import examine
from manyarms.estimation.screening.planning import Plan
from manyarms.estimation.screening.records import Records
from manyarms.estimation.screening.rules import Checker, CheckResult
from manyarms.tasks.disclose.withholding import without_counts
from manyarms.tasks.load.ledger import Ledger
from manyarms.tasks.study.settings import Study

Profile = dict[str, dict[str, float]]  # covariate -> missing, and mean and spread or commonest


@dataclass(frozen=True, repr=False)
class Validation:
    """The examination of a study's records, with what its report needs of them."""

    study: Study  # with its patterns expanded
    plan: Plan
    ledger: Ledger
    checks: list[CheckResult]
    findings: list[Caution]
    set_aside: dict[str, int]  # reason -> rows
    withheld: pd.DataFrame  # the `by` columns, then any `period`, then `treatment`
    names: dict[str, str]  # level -> its display name
    profile: Profile

    def withheld_in(self, group: Group) -> pd.DataFrame:
        """Give the period and the label of one group's withheld levels."""
        count = len(group.labels)
        own = (self.withheld.iloc[:, :count] == list(group.labels)).all(axis=1)
        return self.withheld[own].iloc[:, count:]


def validate_records(
    records: Records, ledger: Ledger, study: Study, check: Checker, is_profiled: bool = True
) -> Validation:
    """Screen the records as `estimate` does a frame, and raise an error if they cannot be used."""
    study = study.expanded(ledger.matches)
    names = {} if study.display_name is None else _display_names(records, study)
    records, found = examine(records, study, ledger.cautions, check, ledger.where)
    family, findings = found.families[0], found.findings
    if study.suppress_events_below and not family.counts_events:
        raise InputError("suppress_events_below needs an outcome that is 0/1, or counts events.")
    if len(found.withheld):
        sources = [source.model_copy(update={"rows": None}) for source in ledger.sources]
        ledger = ledger.model_copy(update={"rows": found.rows, "sources": sources})
        findings = without_counts(findings)
    withheld = _labelled(found.withheld, study)
    profile = profile_covariates(records, study.covariates if is_profiled else [])
    return Validation(
        study, found.plan, ledger, found.checks, findings, found.set_aside, withheld, names, profile
    )


def profile_covariates(records: Records, names: list[str]) -> Profile:
    """Summarise the covariates, for the next run to compare itself with."""
    if not names:
        return {}
    columns = {records[name]: records.contents(name) for name in names}
    found = records.database.one("marts/covariate_profile", records=records.table, columns=columns)
    return {
        name: {
            key: float(f"{x:.7g}")
            for key, x in figures.items()
            if x is not None and math.isfinite(x)
        }
        for name, figures in zip(names, found.profiles, strict=True)
    }


def _labelled(levels: pd.DataFrame, study: Study) -> pd.DataFrame:
    period = [] if study.period is None else [study.period]
    names = [*study.by, *("period" for _ in period), "treatment"]
    if levels.empty:
        return pd.DataFrame(columns=names)
    code, labels = compound_labels(levels[study.treatment_columns])
    level = pd.Series([labels[j] for j in code], levels.index)
    return pd.concat([levels[[*study.by, *period]], level], axis=1).set_axis(names, axis=1)


def _display_names(records: Records, study: Study) -> dict[str, str]:
    """Take the name that most of a level's rows have. A column of people's names is refused."""
    level, name = records.each(study.treatment_columns), records[str(study.display_name)]
    found = records.database.rows(
        "marts/display_names", records=records.table, level=level, name=name
    )
    if sum(each.named - 1 for each in found) < sum(each.rows - 1 for each in found) / 3:
        raise InputError(
            'display_name must name the levels, but "{}" differs from row to row within them.',
            study.display_name,
        )
    labels = compound_labels(pd.DataFrame([each.labels for each in found]))[1] if found else []
    return {label: each.name for label, each in zip(labels, found, strict=True)}
