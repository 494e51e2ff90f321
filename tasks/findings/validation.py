"""What is known of the records before any fitting, and may be published."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from manyarms.estimation.data.columns import encode_labels, is_missing, refuse
from manyarms.estimation.data.groups import Group, groups_of, has_group
from manyarms.estimation.data.levels import compound_labels
from manyarms.estimation.data.losses import BADLY_BIASED
from manyarms.estimation.data.screening import screen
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
from manyarms.tasks.validate.records import Records
from manyarms.tasks.validate.rules import (
    CheckResult,
    failed_for_bias,
    set_aside,
)

Checker = Callable[[Records, Study, Options], list[CheckResult]]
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


def deciding_columns(study: Study, ledger: Ledger) -> list[str]:
    """Those that decide whether a row is used, and in which part. The checks need them at hand."""
    counted = filter(None, [study.control_outcome, study.people])
    return [*ledger.options(study).needed_columns, *study.by, *counted]


def examine(
    records: Records, ledger: Ledger, study: Study, check: Checker
) -> tuple[Records, Validation]:
    """Also return the rows that are not withheld."""
    frame = records.frame
    options, groups = ledger.options(study), list(groups_of(frame, study.by))
    check_group_names(options, study.by)
    if study.people is not None:
        refuse(
            ~(frame[study.people].to_numpy(float) >= 0),
            f'The count of people "{study.people}" is missing or negative',
        )
    names = {} if study.display_name is None else _display_names(records, study)
    frame, withheld = withhold(frame, study, options, study.by)
    records, grouped = records.narrowed_to(frame), has_group(frame, study.by)
    families = choose_families(frame if grouped.all() else frame[grouped], options)
    if study.suppress_events_below and (
        not families[0].has_events or isinstance(families[0], Amounts)
    ):
        raise InputError("suppress_events_below needs an outcome that is 0/1, or counts events.")
    checks = check(records, study, options)
    cautions = screen(records, options, study.by, study.categorical, ledger.censored)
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
    return records, Validation(
        ledger=ledger.model_copy(update={"notes": [*notes, *ledger.notes]}),
        checks=[*checks, *map(failed_for_bias, stops)],
        set_aside=set_aside(frame, study, options)[1],
        groups=groups,
        families=families,
        profile=profile_covariates(records, options.covariates),
        withheld=withheld,
        names=names,
    )


def _display_names(records: Records, study: Study) -> dict[str, str]:
    """The name that most of a level's rows have. A column of people's names is refused."""
    named = pd.DataFrame(
        {x: records[x] for x in [*study.treatment_columns, str(study.display_name)]}
    )
    named = named[~np.any([is_missing(column) for _, column in named.items()], axis=0)]
    code, labels = compound_labels(named[study.treatment_columns])
    name, texts = encode_labels(named[study.display_name])
    counts = pd.Series(code * len(texts) + name).value_counts()
    level, name = np.divmod(counts.index, len(texts))
    counts.index = pd.MultiIndex.from_arrays([level, np.take(texts, name)], names=["level", "name"])
    counts = counts.sort_index().sort_values(ascending=False, kind="stable")  # which settles a tie
    commonest = counts.groupby(level="level").head(1)
    if commonest.sum() - len(labels) < (len(named) - len(labels)) / 3:
        raise InputError(
            f'display_name must name the levels, but "{study.display_name}" differs from row to '
            "row within them."
        )
    return {labels[level]: str(name) for level, name in commonest.index}
