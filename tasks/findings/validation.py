"""What is known of the records before any fitting, and may be published."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from manyarms.estimation.data.columns import encode_labels, refuse
from manyarms.estimation.data.groups import Group, groups_of, has_group
from manyarms.estimation.data.levels import compound_labels
from manyarms.estimation.data.losses import BADLY_BIASED
from manyarms.estimation.data.screening import screen
from manyarms.estimation.data.tables import SomeTable, Table, counts, over_blocks, rows_with, tally
from manyarms.estimation.errors import InputError
from manyarms.estimation.families.amounts import Amounts
from manyarms.estimation.families.plain import Family
from manyarms.estimation.inference.table import check_group_names
from manyarms.estimation.options import Options
from manyarms.estimation.stages import choose_families
from manyarms.tasks.findings.comparison import Profile, profile_covariates
from manyarms.tasks.findings.withholding import ROWS_NOT_PEOPLE, withhold, without_counts
from manyarms.tasks.ingest.ledger import Ledger
from manyarms.tasks.study.settings import Study
from manyarms.tasks.validate.rules import (
    CheckResult,
    SetAside,
    failed_for_bias,
)

Checker = Callable[[Table, Study, Options, SetAside], list[CheckResult]]
MANY_EVENTS = 5  # in the usual row, which is then more than one person


@dataclass(frozen=True, repr=False)
class Validation:
    ledger: Ledger
    checks: list[CheckResult]
    set_aside: dict[str, int]  # reason -> rows
    groups: list[Group]
    families: list[Family]
    profile: Profile
    withheld: pd.DataFrame  # the `by` columns, then any period, then the level
    names: dict[str, str]  # level -> its display name

    def withheld_in(self, group: Group) -> pd.DataFrame:
        count = len(group.labels)
        own = (self.withheld.iloc[:, :count] == list(group.labels)).all(axis=1)
        return self.withheld[own].iloc[:, count:]


def examine(
    records: SomeTable, ledger: Ledger, study: Study, check: Checker
) -> tuple[SomeTable, Validation]:
    """Also return the rows that are not withheld."""
    options, by = ledger.options(study), study.by
    groups = list(groups_of(tally(records, by).cells if by else pd.DataFrame(), by))
    check_group_names(options, by)
    if study.people is not None:
        _check_people(records, study.people)
    names = {} if study.display_name is None else _display_names(records, study)
    records, withheld = withhold(records, study, options, by)
    families = choose_families(_in_groups(records, by), options)
    if study.suppress_events_below and (
        not families[0].has_events or isinstance(families[0], Amounts)
    ):
        raise InputError("suppress_events_below needs an outcome that is 0/1, or counts events.")
    set_aside = SetAside.of(records, study, options)
    checks = check(records, study, options, set_aside)
    cautions = screen(records, options, study.by, study.categorical, ledger.censored)
    stops = [x for x in cautions if x.code == BADLY_BIASED and study.max_set_aside < 1]
    notes = [str(each) for each in cautions if each not in stops]
    if len(withheld):
        ledger = without_counts(ledger, len(records))
        if study.exposure is not None and not study.people and _has_many_events(records, study):
            notes.append(ROWS_NOT_PEOPLE)
    return records, Validation(
        ledger=ledger.model_copy(update={"notes": [*notes, *ledger.notes]}),
        checks=[*checks, *map(failed_for_bias, stops)],
        set_aside=set_aside.reasons,
        groups=groups,
        families=families,
        profile=profile_covariates(records, options.covariates),
        withheld=withheld,
        names=names,
    )


def _in_groups(records: Table, by: list[str]) -> Table:
    if not by or (grouped := rows_with(records, by, lambda block: has_group(block, by))).all():
        return records
    return records[grouped]


def _check_people(records: Table, name: str) -> None:
    problem = f'The count of people "{name}" is missing or negative'
    list(over_blocks(records, [name], lambda x: refuse(~(x[name].to_numpy(float) >= 0), problem)))


def _has_many_events(records: Table, study: Study) -> bool:
    name = study.outcome
    found = counts(
        records, [name], lambda x: {"many": x[name] >= MANY_EVENTS, "all": x[name].notna()}
    )
    return 2 * found["many"] >= found["all"] > 0


def _display_names(records: Table, study: Study) -> dict[str, str]:
    """The name that most of a level's rows have. A column of people's names is refused."""
    found = tally(records, columns := [*study.treatment_columns, str(study.display_name)])
    found = found[has_group(found.cells, columns)]
    code, labels = compound_labels(found.cells[study.treatment_columns])
    name, texts = encode_labels(found.cells[study.display_name])
    times = found.sums["rows"].groupby(code * len(texts) + name).sum()
    level, name = np.divmod(times.index, len(texts))
    times.index = pd.MultiIndex.from_arrays([level, np.take(texts, name)], names=["level", "name"])
    times = times.sort_index().sort_values(ascending=False, kind="stable")  # which settles a tie
    commonest = times.groupby(level="level").head(1)
    if commonest.sum() - len(labels) < (times.sum() - len(labels)) / 3:
        raise InputError(
            f'display_name must name the levels, but "{study.display_name}" differs from row to '
            "row within them."
        )
    return {labels[level]: str(name) for level, name in commonest.index}
