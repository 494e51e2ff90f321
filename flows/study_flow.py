"""The study flow: from sources to published estimates."""

import logging
from collections.abc import Callable

from prefect import flow
from prefect.artifacts import create_markdown_artifact

from manyarms.estimation.stages import folds_at_once, thread_limit, trainings
from manyarms.flows.context import task_runner, tracked
from manyarms.flows.fits import Fits
from manyarms.tasks import steps
from manyarms.tasks.findings.rendering import as_markdown
from manyarms.tasks.findings.results import Findings
from manyarms.tasks.fit import stages
from manyarms.tasks.fit.job import Job
from manyarms.tasks.publish.logbook import parameters, run_name
from manyarms.tasks.publish.run_folder import Published
from manyarms.tasks.publish.tracker import Tracker
from manyarms.tasks.study.settings import Study
from manyarms.tasks.workspace.digests import code_digest, digest_of
from manyarms.tasks.workspace.failures import RunError
from manyarms.tasks.workspace.folders import Workspace
from manyarms.tasks.workspace.recovery import Run

FLOW_NAME = "manyarms"

log = logging.getLogger(__name__)


def pipeline(
    study: Study, run: Run, tracker: Tracker, dask: str | None, demo: str | None
) -> Published:
    log.info("Ingest")
    snapshot = steps.ingest(study, run, tracker)
    if snapshot.reused:
        log.info("  reused from the warehouse")

    log.info("Validate")
    validation = steps.validate(study, snapshot, tracker)
    log.info("  %s rows", f"{validation.ledger.rows:,}")

    options, fewest = validation.ledger.options(study), study.suppress_below
    kept = run.claim_stages(digest_of(snapshot.path.name, options.model_dump(), fewest))
    jobs = [
        Job(snapshot, options, study.by, group, fewest, kept, run.drafts, code_digest(), demo)
        for group in validation.groups
    ]
    with task_runner(dask, folds_at_once(options)) as runner, thread_limit(options, training=False):
        fits = Fits(runner, jobs)
        fits.run(stages.split_folds)
        with thread_limit(options, training=True):
            fits.run(stages.train_nuisances, folds=trainings(options))
        fits.run(stages.build_pseudo_outcomes)
        fits.run(stages.sparse_regression)

    log.info("Publish")
    findings = Findings.of(study, validation, fits.results(), fits.failures)
    return steps.publish(findings, snapshot, run, tracker)


def conduct(
    study: Study,
    workspace: Workspace,
    dask: str | None = None,
    demo: str | None = None,
    show: Callable[[Published], None] = lambda published: None,
) -> None:
    """Run the pipeline inside a flow. `show` sees what is published, even if it then fails."""
    with tracked(workspace, workspace.name_of(study), run_name(study, [])) as (run, tracker):
        tracker.log_parameters(parameters(study))
        published = pipeline(study, run, tracker, dask, demo)
        show(published)
        links = {"Open this run in MLflow": tracker.link} if tracker.run_id else {}
        create_markdown_artifact(as_markdown(published.findings, links), "summary")
        if failed := published.findings.failures:
            raise RunError(
                f"These groups failed: {'; '.join(map(str, failed))}. The others are published in "
                f"{published.folder}, whose report says why."
            )


def run_study(
    study: Study,
    workspace: Workspace,
    dask: str | None,
    demo: str | None,
    show: Callable[[Published], None],
) -> None:
    """Start the flow from this process. A deployment starts `deployments.study_flow`."""
    start = flow(name=FLOW_NAME, flow_run_name=lambda: study.slug, persist_result=False)
    start(lambda: conduct(study, workspace, dask, demo, show))()
