"""Cut a study into its parts: each group, period and control outcome is fitted alone."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from manyarms.estimation.data.groups import Group, groups_of
from manyarms.estimation.data.levels import compound_labels
from manyarms.estimation.data.parts import Key, Timeline, split_periods
from manyarms.estimation.data.preparation import check_enough
from manyarms.estimation.errors import Caution, InputError, public
from manyarms.estimation.families.plain import Family
from manyarms.estimation.options import Analysis
from manyarms.estimation.screening.cells import RowCounts, among, cell_columns, everything_withheld
from manyarms.estimation.screening.records import Records


@dataclass(frozen=True, eq=False)
class PlannedPart:
    """The rows of one fit, and what the fit must be told of the others."""

    group: Group
    key: Key
    family: Family  # whose options are the control outcome's own, if the part is of that
    only: dict[str, str]  # the labels that its rows have
    withheld: list[list[str]]  # the keys of its levels that are left out
    rows: int
    digest: int  # the sum of its rows' digests, if they are a snapshot's
    set_aside: dict[str, int] = field(default_factory=dict)

    @property
    def labels(self) -> tuple[str, ...]:
        """The labels of its group, and then of any period."""
        return (*self.group.labels, *filter(None, [self.key.period]))

    def fetch(self, records: Records, analysis: Analysis, more: Sequence[str] = ()) -> pd.DataFrame:
        """Fetch the columns that the estimator reads, and any `more`.

        Some rows may lack an outcome.
        """
        return records.fetch(
            list(dict.fromkeys([*analysis.columns, *more])),
            reason=records.reason(self.family.options, analysis.by),
            outcome=records[self.key.outcome],
            reason_if_answered=records.reason(self.family.options, analysis.by, if_answered=True),
            only={records[name]: label for name, label in self.only.items()},
            is_withheld=among(records, cell_columns(analysis), self.withheld),
        )


@dataclass(repr=False)
class Plan:
    """A study's parts, in the order of their groups."""

    parts: list[PlannedPart] = field(default_factory=list)
    timelines: dict[Group, dict[str, Timeline]] = field(default_factory=dict)  # by outcome
    errors: dict[Group, InputError] = field(default_factory=dict)  # of those that have no part
    findings: list[Caution] = field(default_factory=list)  # about the periods
    # The rows that each level lost: by any `period`, `treatment` and `reason`.
    exclusions: dict[Group, pd.DataFrame] = field(default_factory=dict)


def plan_parts(
    analysis: Analysis,
    groups: Sequence[Group],
    families: Sequence[Family],
    cells: Sequence[RowCounts],
    withheld: pd.DataFrame,
    period_order: Sequence[str],
) -> Plan:
    """Plan from the `cells` of each family's outcome.

    A fault in one group costs only that group.
    """
    plan, members = Plan(), [groups_of(each.keys, analysis.by) for each in cells]
    small = groups_of(withheld, analysis.by)
    for group in groups:
        parts, plan.timelines[group] = [], {}
        left_out = withheld.iloc[small.get(group, slice(0))].to_numpy().tolist()
        only = dict(zip(analysis.by, group.labels, strict=True))
        try:
            for family, counts, rows in zip(families, cells, members, strict=True):
                if group not in rows:
                    raise everything_withheld(analysis.fewest_people)
                own, key = counts[rows[group]], Key(family.options.outcome)
                _check_enough(own, family, analysis)
                whole = PlannedPart(group, key, family, only, left_out, own.used.rows, _digest(own))
                if analysis.period is None:
                    parts.append(replace(whole, set_aside=own.set_aside))
                    continue
                timeline, periods = _by_period(whole, own, analysis.period, period_order, plan)
                plan.timelines[group][key.outcome] = timeline
                parts += periods
        except InputError as error:
            plan.errors[group] = error
        else:
            plan.parts += parts
            if not analysis.is_vector:
                plan.exclusions[group] = _exclusions(cells[0][members[0][group]], parts, analysis)
    return plan


def nothing_fitted(errors: Mapping[Group, InputError], where: str) -> InputError:
    """Describe a study in which every group has failed, by the first of their errors."""
    first = next(iter(errors.values()), InputError("No row has a group."))
    lead = f"{where}: " if where else ""
    lead += "Every group failed. " if len(errors) > 1 else ""
    return InputError("{}{}", public(lead), first.message)


def _check_enough(cells: RowCounts, family: Family, analysis: Analysis) -> None:
    try:
        check_enough(cells.used.rows, cells.set_aside, analysis)
    except InputError as error:
        if family.options.outcome == analysis.outcome:
            raise
        raise InputError("control_outcome cannot be fitted. {}", error.message) from None


def _digest(cells: RowCounts) -> int:
    return int(cells.counts["digest"].to_numpy().sum(dtype=np.uint64))


def _by_period(
    whole: PlannedPart, cells: RowCounts, period: str, order: Sequence[str], plan: Plan
) -> tuple[Timeline, list[PlannedPart]]:
    used, options = cells.used, whole.family.options
    keys = used.keys
    if order and keys[period].isin(order).all():
        keys = keys.assign(**{period: pd.Categorical(keys[period], order, ordered=True)})
    rows = used.counts["rows"].to_numpy()
    timeline, members, findings = split_periods(keys, rows, cells.set_aside, options)
    plan.findings += findings
    parts = []
    for label, own in members.items():
        only = whole.only | {period: used.keys[period].iloc[own[0]]}
        count, digest = (
            used[own].rows,
            _digest(cells[(cells.keys[period] == only[period]).to_numpy()]),
        )
        parts.append(
            replace(whole, key=Key(options.outcome, label), only=only, rows=count, digest=digest)
        )
    return timeline, parts


def _exclusions(cells: RowCounts, parts: Sequence[PlannedPart], analysis: Analysis) -> pd.DataFrame:
    """Count the rows that were set aside, of those that name their level and a fitted period."""
    lost = cells[(cells.counts["reason"].notna() & cells.keys.notna().all(axis=1)).to_numpy()]
    code, labels = compound_labels(lost.keys[analysis.treatment_columns])
    table = lost.counts[["reason", "rows"]]
    table.insert(0, "treatment", pd.array(labels, dtype="str").take(code))
    if (period := analysis.period) is not None:
        labelled = {part.only[period]: part.key.period for part in parts}
        table.insert(0, "period", lost.keys[period].map(labelled).astype("str"))
    return table.dropna().reset_index(drop=True)
