"""Check the cleaned records, cut them into parts, and stop the run or let it go on."""

from collections.abc import Sequence
from dataclasses import dataclass

import pandas as pd

from manyarms.estimation.data.columns import LARGEST
from manyarms.estimation.data.groups import groups_of
from manyarms.estimation.data.parts import options_by_outcome
from manyarms.estimation.errors import Caution, InputError, did_you_mean, public
from manyarms.estimation.families import choose_family
from manyarms.estimation.families.plain import Family
from manyarms.estimation.inference.table import check_group_names
from manyarms.estimation.options import Analysis
from manyarms.estimation.screening.cells import RowCounts, small_levels, without_levels
from manyarms.estimation.screening.losses import CENSORED, biased_losses
from manyarms.estimation.screening.outcomes import StoredOutcome
from manyarms.estimation.screening.planning import Plan, nothing_fitted, plan_parts
from manyarms.estimation.screening.policy import stop_or_go_on
from manyarms.estimation.screening.records import Range, Records
from manyarms.estimation.screening.roles import unsuited_roles
from manyarms.estimation.screening.rules import (
    Checker,
    CheckResult,
    check_directly,
    possible_values,
    standard_rules,
)
from manyarms.estimation.screening.values import suspect_values

LOSSES = ("biased_losses", "withheld_counts")  # which a `max_set_aside` of 1 accepts too


@dataclass(frozen=True, repr=False)
class Examination:
    """What is known of the records before any fitting. It holds no record."""

    plan: Plan
    families: list[Family]  # the outcome's, then any control's; every part shares them
    checks: list[CheckResult]
    findings: list[Caution]
    rows: int  # without those of the levels that are withheld
    set_aside: dict[str, int]  # reason -> rows
    withheld: pd.DataFrame  # the `by` columns, any period, and the levels' columns


def examine(
    records: Records,
    analysis: Analysis,
    findings: Sequence[Caution] = (),
    check: Checker = check_directly,
    where: str = "",
) -> tuple[Records, Examination]:
    """Return the records that may be published from, and what was found in them.

    `findings` are those of the reading and the cleaning. One error reports all that stops the run.
    A withheld level's rows are taken out first, so nothing that is published depends on them.
    """
    check_group_names(analysis, analysis.by)
    outcomes = options_by_outcome(analysis.options)
    cells = RowCounts.of(records, analysis, outcomes[0])
    groups, withheld = list(groups_of(cells.keys, analysis.by)), small_levels(cells, analysis)
    if analysis.composite is not None:
        _check_composite_weights(
            cells.keys[analysis.composite].dropna().unique().tolist(), analysis
        )
    if len(withheld):
        records = without_levels(records, withheld)
        cells = RowCounts.of(records, analysis, outcomes[0])
    rows, ranges = records.ranges([x for x in analysis.columns if records.contents(x) == "numbers"])
    _refuse_infinity(ranges)
    if analysis.people_column != analysis.trials:
        _refuse_unknown_people(str(analysis.people_column), ranges)

    families = [
        choose_family(StoredOutcome(records, each.outcome, records.reason(each, analysis.by)), each)
        for each in outcomes
    ]
    rules = {(x.name, x.column): x for each in families for x in possible_values(records, each)}
    checks = check(records, [*standard_rules(records, analysis, cells.set_aside), *rules.values()])
    is_censored = any(each.code == CENSORED for each in findings)
    findings = [each for each in findings if each.code != CENSORED]
    findings += suspect_values(records, analysis, ranges)
    findings += unsuited_roles(records, analysis, ranges)
    if cells.set_aside:
        findings += biased_losses(records, analysis, is_censored)

    counted = [cells, *(RowCounts.of(records, analysis, each) for each in outcomes[1:])]
    plan = plan_parts(analysis, groups, families, counted, withheld, records.period_order)
    findings += plan.findings

    failures = [str(each) for each in checks if each.severity == "error" and not each.passed]
    accepted = [*analysis.accept, *(LOSSES if analysis.max_set_aside == 1 else ())]
    findings = stop_or_go_on(failures, findings, accepted, where)
    if not plan.parts:
        raise nothing_fitted(plan.errors, where)
    return records, Examination(plan, families, checks, findings, rows, cells.set_aside, withheld)


def _refuse_infinity(ranges: dict[str, Range]) -> None:
    for name, values in ranges.items():
        if not values.lies_within(-LARGEST, LARGEST):
            raise InputError(
                'Column "{}" is infinite or beyond {:g} in some rows. Correct them, or make them '
                "missing.",
                name,
                LARGEST,
            )


def _refuse_unknown_people(name: str, ranges: dict[str, Range]) -> None:
    if ranges[name].missing or not ranges[name].lies_within(0, LARGEST):
        raise InputError(
            'The count of people "{}" is missing or negative in some rows. Correct them.', name
        )


def _check_composite_weights(values: Sequence[str], options: Analysis) -> None:
    """Refuse `composite_weights` that do not name exactly the values of the column."""
    given = options.composite_weights
    for name in given.keys() - set(values):
        hint = did_you_mean(name, values)
        raise InputError('composite_weights names "{}", which no row has.{}', name, hint)
    for name in set(values) - given.keys() if given else ():
        raise InputError(
            'composite_weights has no weight for "{}". Give it one, or 0.', public(name)
        )
