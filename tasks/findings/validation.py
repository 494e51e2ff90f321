"""What is known of the records before any fitting, and may be published."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import pandas as pd

from manyarms.estimation.data.columns import is_missing, refuse
from manyarms.estimation.data.groups import Group, groups_of, has_group
from manyarms.estimation.data.levels import compound_labels
from manyarms.estimation.data.losses import BADLY_BIASED
from manyarms.estimation.data.screening import screen
from manyarms.estimation.errors import InputError
from manyarms.estimation.families.amounts import Amounts
from manyarms.estimation.families.plain import Family
from manyarms.estimation.inference.table import check_group_names
from manyarms.estimation.options import Options
from manyarms.estimation.stages import choose_families, timeline_of
from manyarms.tasks.findings.census import Census, take_census
from manyarms.tasks.findings.comparison import Profile, profile_covariates
from manyarms.tasks.findings.withholding import ROWS_NOT_PEOPLE, withhold, without_counts
from manyarms.tasks.ingest.ledger import Ledger
from manyarms.tasks.study.settings import Study
from manyarms.tasks.validate.rules import (
    CheckResult,
    failed_for_bias,
    set_aside,
)

Checker = Callable[[pd.DataFrame, Study, Options], list[CheckResult]]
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
    censuses: dict[Group, dict[tuple[str, ...], Census]]  # by any period; never published whole

    def withheld_in(self, group: Group) -> pd.DataFrame:
        count = len(group.labels)
        own = (self.withheld.iloc[:, :count] == list(group.labels)).all(axis=1)
        return self.withheld[own].iloc[:, count:]


def examine(
    frame: pd.DataFrame, ledger: Ledger, study: Study, check: Checker, described: bool = True
) -> tuple[pd.DataFrame, Validation]:
    """Also return the rows that are not withheld. Unless `described`, no intake is looked at."""
    options, groups = ledger.options(study), list(groups_of(frame, study.by))
    check_group_names(options, study.by)
    if study.people is not None:
        refuse(
            ~(frame[study.people].to_numpy(float) >= 0),
            f'The count of people "{study.people}" is missing or negative',
        )
    names = {} if study.display_name is None else _display_names(frame, study)
    frame, withheld = withhold(frame, study, options, study.by)
    families = choose_families(frame[has_group(frame, study.by)] if study.by else frame, options)
    checks = check(frame, study, options)
    cautions = screen(frame, options, study.by, study.categorical, ledger.censored)
    stops = [x for x in cautions if x.code == BADLY_BIASED and study.max_set_aside < 1]
    notes = [str(each) for each in cautions if each not in stops]
    if len(withheld):
        ledger = without_counts(ledger, len(frame))
        if (
            study.exposure is not None
            and not study.people
            and frame[study.outcome].median() >= MANY_EVENTS
        ):
            notes.append(ROWS_NOT_PEOPLE)
    return frame, Validation(
        ledger=ledger.model_copy(update={"notes": [*notes, *ledger.notes]}),
        checks=[*checks, *map(failed_for_bias, stops)],
        set_aside=set_aside(frame, study, options)[1],
        groups=groups,
        families=families,
        profile=profile_covariates(frame[options.covariates]),
        withheld=withheld,
        names=names,
        censuses=_censuses(frame, study, families[0], options.covariates * described),
    )


def _censuses(
    frame: pd.DataFrame, study: Study, family: Family, covariates: list[str]
) -> dict[Group, dict[tuple[str, ...], Census]]:
    if study.suppress_events_below and (not family.has_events or isinstance(family, Amounts)):
        raise InputError("suppress_events_below needs an outcome that is 0/1, or counts events.")
    if study.chosen_kind == "vector" or not (covariates or study.suppress_events_below):
        return {}
    censuses: dict[Group, dict[tuple[str, ...], Census]] = {}
    for group, rows in groups_of(frame, study.by).items():
        own = frame.iloc[rows]
        with suppress(InputError):  # the fit reports a group that has too few rows
            periods = timeline_of(own, family)[1] if study.period else {}
            parts = (
                (((x,), own.loc[index]) for x, index in periods.items()) if periods else [((), own)]
            )
            censuses[group] = {
                key: take_census(part, study, family, covariates) for key, part in parts
            }
    return censuses


def _display_names(frame: pd.DataFrame, study: Study) -> dict[str, str]:
    """The name that most of a level's rows have. A column of people's names is refused."""
    columns = list(dict.fromkeys([*study.treatment_columns, str(study.display_name)]))
    named = frame[columns][~np.any([is_missing(frame[name]) for name in columns], axis=0)]
    code, labels = compound_labels(named[study.treatment_columns])
    counts = pd.DataFrame({"level": code, "name": named[study.display_name].array}).value_counts()
    counts = counts.sort_index().sort_values(ascending=False, kind="stable")  # which settles a tie
    commonest = counts.groupby(level="level").head(1)
    if commonest.sum() - len(labels) < (len(named) - len(labels)) / 3:
        raise InputError(
            f'display_name must name the levels, but "{study.display_name}" differs from row to '
            "row within them."
        )
    return {labels[level]: str(name) for level, name in commonest.index}
