"""Cut a study into its parts: each group, period and control outcome is a job of its own."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from manyarms.estimation.data.groups import Group, groups_of
from manyarms.estimation.data.parts import Key, Timeline, split_periods
from manyarms.estimation.data.preparation import check_enough, first_faults
from manyarms.estimation.data.tables import Figures, Table, Tally, rows_with, tally
from manyarms.estimation.errors import InputError
from manyarms.estimation.families.plain import Family
from manyarms.estimation.options import Options
from manyarms.tasks.findings.validation import Validation
from manyarms.tasks.findings.withholding import everything_withheld
from manyarms.tasks.fit.job import Job
from manyarms.tasks.ingest.snapshot import DIGEST, Snapshot
from manyarms.tasks.study.settings import Study
from manyarms.tasks.workspace.digests import code_digest, digest_of
from manyarms.tasks.workspace.recovery import Run


@dataclass(repr=False)
class Plan:
    jobs: list[Job] = field(default_factory=list)
    timelines: dict[Group, dict[str, Timeline]] = field(default_factory=dict)  # by outcome
    errors: dict[Group, Exception] = field(default_factory=dict)  # of those that have no job


def make_plan(
    records: Table,
    study: Study,
    validation: Validation,
    snapshot: Snapshot,
    run: Run,
    demo: str | None = None,
    afresh: bool = False,
) -> Plan:
    """The `records` are the snapshot's, less those withheld. If `afresh`, nothing is reused."""
    options, plan, code = validation.ledger.options(study), Plan(), code_digest()
    study = study.changed({"treatment": options.treatment, "covariates": options.covariates})
    fit = digest_of(
        options.model_dump(), study.suppress_below, study.people, code, demo, run.name * afresh
    )
    stages = run.claim_stages(f"{snapshot.path.stem}-{fit}")

    def job(group: Group, family: Family, own: Tally, period: str | None = None) -> Job:
        only = {name: [label] for name, label in zip(study.by, group.labels, strict=True)}
        if study.period is not None:
            only[study.period] = own.cells[study.period].unique().tolist()
        key = Key(family.options.outcome, period)
        rows = int(own.sums["used"].sum()), int(own.sums["digest"].to_numpy().sum())
        name = digest_of(fit, type(family).__name__, key.outcome, rows)
        return Job(snapshot, study, family, group, key, only, name, stages, run.drafts, code, demo)

    tallies = [_tallies(records, study.by, family) for family in validation.families]
    for group in validation.groups:
        jobs, plan.timelines[group] = [], {}
        try:
            for family, of_groups in zip(validation.families, tallies, strict=True):
                if (own := of_groups.get(group)) is None:
                    raise everything_withheld(study.suppress_below)
                if isinstance(own, InputError):
                    raise own
                if study.period is None:
                    jobs.append(job(group, family, own))
                    continue
                timeline, periods = _timeline(own, family.options)
                plan.timelines[group][family.options.outcome] = timeline
                jobs += [job(group, family, rows, label) for label, rows in periods.items()]
        except InputError as error:
            plan.errors[group] = InputError(f"{validation.ledger.where}: {error}", error.private)
        else:
            plan.jobs += jobs
    return plan


def _tallies(records: Table, by: list[str], family: Family) -> dict[Group, Tally | InputError]:
    """A control outcome is first looked at here, and a fault in it costs only its own group."""
    try:
        found = _tally(records, by, family)
    except InputError:
        each: dict[Group, Tally | InputError] = {}
        for group in groups_of(tally(records, by).cells, by) if by else [Group()]:
            try:
                each[group] = _tally(_of_group(records, by, group), by, family)
            except InputError as error:
                each[group] = error
        return each
    return {group: found[rows] for group, rows in groups_of(found.cells, by).items()}


def _of_group(records: Table, by: list[str], group: Group) -> Table:
    if not by:
        return records
    return records[rows_with(records, by, lambda x: (x[by] == list(group.labels)).all(axis=1))]


def _tally(records: Table, by: list[str], family: Family) -> Tally:
    """The rows that the parts will use, and the sum of their digests.

    With periods that is by period and level, beside the rows that each reason sets aside.
    """
    options = family.options
    if options.period is None:
        return tally(
            records,
            by,
            [DIGEST],
            lambda x: {"used": np.ones(len(x), int), "digest": x[DIGEST].to_numpy()},
        )

    def figures(block: pd.DataFrame) -> Figures:
        usable, faults = first_faults(block, family)
        return {"used": usable, "digest": block[DIGEST].to_numpy() * usable, **faults}

    keys = [*by, options.period, *options.treatment_columns]
    return tally(records, keys, [*options.needed_columns, DIGEST], figures)


def _timeline(own: Tally, options: Options) -> tuple[Timeline, dict[str, Tally]]:
    reasons = own.sums.drop(columns=["rows", "used", "digest"]).sum()
    set_aside = {reason: int(rows) for reason, rows in reasons.items() if rows}
    own = own[own.sums["used"].to_numpy() > 0]
    check_enough(own.sums["used"].sum(), set_aside, options)
    timeline, periods = split_periods(own.cells, set_aside, options, own.sums["used"].to_numpy())
    return timeline, {label: own[rows] for label, rows in periods.items()}
