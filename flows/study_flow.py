"""The study flow: from sources to published estimates."""

import logging
from collections.abc import Callable

from prefect import flow

from manyarms.estimation.stages import folds_at_once, thread_limit
from manyarms.flows.context import (
    attach_summary,
    check_cluster,
    name_run,
    page_log,
    task_runner,
    tracked,
)
from manyarms.flows.fits import Fits
from manyarms.flows.hooks import hooks
from manyarms.flows.hosting.outage import outage_as_error
from manyarms.flows.notices import notify
from manyarms.tasks import steps
from manyarms.tasks.findings.rendering import as_markdown, printable
from manyarms.tasks.findings.results import Findings
from manyarms.tasks.findings.summary import answer
from manyarms.tasks.fit.jobs import make_jobs
from manyarms.tasks.publish.logbook import parameters, run_name
from manyarms.tasks.publish.run_folder import Published
from manyarms.tasks.publish.stored import StoredRun
from manyarms.tasks.publish.tracker import Tracker
from manyarms.tasks.study.settings import Study
from manyarms.tasks.workspace.digests import code_digest, package_versions
from manyarms.tasks.workspace.failures import RunError
from manyarms.tasks.workspace.folders import Workspace
from manyarms.tasks.workspace.journal import changing
from manyarms.tasks.workspace.recovery import Run

FLOW_NAME = "manyarms"
MOST_LOGGED = 100  # warnings

log = logging.getLogger(__name__)


def pipeline(
    study: Study,
    run: Run,
    tracker: Tracker,
    dask: str | None,
    demo: str | None,
    repeat: StoredRun | None,
) -> Published:
    check_cluster(dask, run)
    log.info("Ingest")
    snapshot = steps.reopen(repeat, run, tracker) if repeat else steps.ingest(study, run, tracker)
    if snapshot.reused:
        log.info("  reused from the warehouse")

    log.info("Validate")
    validation, suite = steps.validate(study, snapshot, run, tracker)
    jobs = make_jobs(validation, snapshot, run, demo, afresh=bool(repeat))
    log.info("  %s rows", f"{validation.ledger.rows:,}")

    with (
        task_runner(dask, folds_at_once(study), run) as runner,
        thread_limit(study, training=False),  # or tasks side by side would undo each other's
    ):
        fits = Fits(runner, validation.plan, jobs)
        results, failures = fits.fit(together=dask is not None)

    log.info("Publish")
    findings = Findings.of(study, validation, results, failures, fits.censuses())
    return steps.publish(
        findings, snapshot, jobs, suite, run, tracker, repeat.name if repeat else None
    )


def conduct(
    study: Study,
    workspace: Workspace,
    dask: str | None = None,
    demo: str | None = None,
    show: Callable[[Published], None] = lambda published: None,
    repeat: StoredRun | None = None,
) -> None:
    """Run the pipeline inside a flow. `show` sees what is published, even if it then fails.

    To `repeat` a run is to fit its snapshot again.
    """
    name = workspace.name_of(study)
    with changing(workspace, name) as entry:
        entry.notify_url_env = study.notify_url_env
    with tracked(workspace, name, run_name(study, []), study) as (run, tracker):
        tracker.log_parameters(parameters(study, code_digest(), package_versions()))
        published = pipeline(study, run, tracker, dask, demo, repeat)
        name_run(
            tracker, f"repeat of {repeat.name}" if repeat else run_name(study, published.changed)
        )
        _log_findings(published.findings)
        for change in published.comparison.warnings:
            notify(workspace, name, run.name, "drift", change)
        show(published)
        links = {"Open this run in MLflow": tracker.link} if tracker.run_id else {}
        attach_summary(as_markdown(published.findings, links))
        if failed := published.findings.failures:
            raise RunError(
                f"These groups failed: {'; '.join(map(str, failed))}. The others are published in "
                f"{published.folder}, whose report says why."
            )


def _log_findings(findings: Findings) -> None:
    """For the Prefect UI. A terminal has the summary instead."""
    page = page_log()
    page.info("%s", printable(" ".join(answer(findings))))
    for warning in findings.warnings[:MOST_LOGGED]:
        page.warning("%s", printable(warning))


@outage_as_error()
def start_study(
    study: Study,
    workspace: Workspace,
    dask: str | None,
    demo: str | None,
    show: Callable[[Published], None],
    repeat: StoredRun | None = None,
) -> None:
    """Start the flow from this process. A deployment starts `deployments.study_flow`."""
    name = workspace.name_of(study)
    start = flow(name=FLOW_NAME, persist_result=False, **hooks(lambda _: (workspace, name)))
    start(lambda: conduct(study, workspace, dask, demo, show, repeat))()
