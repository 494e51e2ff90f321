"""Cut a study into its parts: each group, period and control outcome is a job of its own."""

from dataclasses import dataclass, field
from functools import cache

import pandas as pd

from manyarms.estimation.data.groups import Group, groups_of
from manyarms.estimation.data.parts import Key, Timeline
from manyarms.estimation.errors import InputError
from manyarms.estimation.families.plain import Family
from manyarms.estimation.stages import timeline_of
from manyarms.tasks.findings.validation import Validation
from manyarms.tasks.findings.withholding import everything_withheld
from manyarms.tasks.fit.job import Job
from manyarms.tasks.ingest.snapshot import Snapshot
from manyarms.tasks.ingest.warehouse import sum_of
from manyarms.tasks.study.settings import Study
from manyarms.tasks.workspace.digests import code_digest, digest_of
from manyarms.tasks.workspace.recovery import Run


@dataclass(repr=False)
class Plan:
    jobs: list[Job] = field(default_factory=list)
    timelines: dict[Group, dict[str, Timeline]] = field(default_factory=dict)  # by outcome
    errors: dict[Group, Exception] = field(default_factory=dict)  # of those that have no job


def make_plan(
    frame: pd.DataFrame,
    study: Study,
    validation: Validation,
    snapshot: Snapshot,
    run: Run,
    demo: str | None = None,
    afresh: bool = False,
) -> Plan:
    """`frame` is indexed by its rows' places in the snapshot. If `afresh`, nothing is reused."""
    options, plan, code = validation.ledger.options(study), Plan(), code_digest()
    study = study.changed({"treatment": options.treatment, "covariates": options.covariates})
    fit = digest_of(
        options.model_dump(), study.suppress_below, study.people, code, demo, run.name * afresh
    )
    stages = run.claim_stages(f"{snapshot.path.stem}-{fit}")

    def job(group: Group, family: Family, rows: pd.Index, period: str | None = None) -> Job:
        only = {name: [label] for name, label in zip(study.by, group.labels, strict=True)}
        if study.period is not None:
            only[study.period] = frame[study.period].loc[rows].unique().tolist()
        key = Key(family.options.outcome, period)
        name = digest_of(fit, type(family).__name__, key.outcome, sum_of(digests()[rows]))
        return Job(snapshot, study, family, group, key, only, name, stages, run.drafts, code, demo)

    members, digests = groups_of(frame, study.by), cache(snapshot.row_digests)
    for group in validation.groups:
        jobs, plan.timelines[group] = [], {}
        try:
            if group not in members:
                raise everything_withheld(study.suppress_below)
            own = frame.iloc[members[group]]
            for family in validation.families:
                if study.period is None:
                    jobs.append(job(group, family, own.index))
                    continue
                timeline, periods = timeline_of(own, family)
                plan.timelines[group][family.options.outcome] = timeline
                jobs += [job(group, family, rows, label) for label, rows in periods.items()]
        except InputError as error:
            plan.errors[group] = InputError(f"{validation.ledger.where}: {error}", error.private)
        else:
            plan.jobs += jobs
    return plan
