"""Make each of a study's planned parts a job, which is named by what decides its fit."""

from collections.abc import Mapping

from manyarms.estimation.screening.planning import PlannedPart
from manyarms.tasks.amend.model_rows import ModelRows
from manyarms.tasks.fit.job import Job
from manyarms.tasks.load.snapshot import Snapshot
from manyarms.tasks.validate.validation import Validation
from manyarms.tasks.workspace.digests import code_digest, digest_of
from manyarms.tasks.workspace.recovery import Run


def make_jobs(
    validation: Validation,
    snapshot: Snapshot,
    run: Run,
    demo: str | None = None,
    afresh: bool = False,
    models: Mapping[PlannedPart, ModelRows] | None = None,
) -> list[Job]:
    """Make the jobs. If `afresh`, they reuse nothing of an earlier run.

    In an amendment, `models` has the earlier rows of each part that has changed.
    """
    study, code = validation.study, code_digest()
    options = study.options.model_dump(exclude={"accept"})
    fit = digest_of(
        options, study.suppress_below, study.people, code, demo, run.name if afresh else ""
    )
    stages, jobs = run.claim_stages(f"{snapshot.path.stem}-{fit}"), []
    for part in validation.plan.parts:
        model = (models or {}).get(part)
        rows = part.rows, part.digest, part.set_aside, model and model.part.digest
        name = digest_of(fit, type(part.family).__name__, part.key.outcome, rows)
        jobs.append(Job(snapshot, study, part, name, stages, run.drafts, code, demo, model))
    return jobs
