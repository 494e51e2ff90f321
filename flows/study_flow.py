"""The study flow: from sources to published estimates."""

import logging
from collections.abc import Callable
from dataclasses import replace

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
from manyarms.flows.run_request import RunRequest
from manyarms.tasks import steps
from manyarms.tasks.amend.models import AmendmentPlan, model_runs
from manyarms.tasks.amend.revisions import with_published_rows
from manyarms.tasks.findings.rendering import as_markdown, printable
from manyarms.tasks.findings.results import Findings
from manyarms.tasks.findings.summary import answer
from manyarms.tasks.fit.jobs import make_jobs
from manyarms.tasks.publish.run_folder import Provenance, Published
from manyarms.tasks.publish.run_logging import parameters, run_name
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


def pipeline(study: Study, run: Run, tracker: Tracker, request: RunRequest) -> Published:
    """Ingest, validate, fit and publish, each as one or more tasks."""
    dask, repeats, amends = request.dask, request.repeats, request.amends
    check_cluster(dask, run)
    log.info("Ingest")
    for earlier in model_runs(amends.run) if amends else ():
        run.claim(earlier.snapshot().path.stem)  # or keep_snapshots might remove the model's
    snapshot = steps.reopen(repeats, run, tracker) if repeats else steps.ingest(study, run, tracker)
    if snapshot.reused:
        log.info("  reused from the warehouse")

    log.info("Validate")
    validation, suite = steps.validate(study, snapshot, run, tracker)
    log.info("  %s rows", f"{validation.ledger.rows:,}")
    changes = steps.find_changes(amends, validation, snapshot, run) if amends else AmendmentPlan()
    jobs = make_jobs(validation, snapshot, run, request.demo, bool(repeats), changes.models)
    with (
        task_runner(dask, folds_at_once(study), run) as runner,
        thread_limit(study, training=False),  # or tasks side by side would undo each other's
    ):
        fits = Fits(runner, validation.plan, jobs)
        joined = fits.fit(together=dask is not None)

    log.info("Publish")
    findings = Findings.of(study, validation, joined, fits.demographics_by_period())
    provenance = Provenance(snapshot, jobs, suite, repeats.name if repeats else None)
    if amends:
        findings = with_published_rows(findings, amends, changes)
        provenance = replace(provenance, amends=changes.entry(amends))
    return steps.publish(findings, provenance, run, tracker)


def conduct(
    study: Study,
    workspace: Workspace,
    request: RunRequest,
    show: Callable[[Published], None] = lambda published: None,
) -> None:
    """Run the pipeline inside a flow. `show` sees what is published, even if the run then fails."""
    name = workspace.name_of(study)
    with changing(workspace, name) as entry:
        entry.notify_url_env = study.notify_url_env
    with tracked(workspace, name, _title(study, request, []), study) as (run, tracker):
        tracker.log_parameters(parameters(study, code_digest(), package_versions()))
        published = pipeline(study, run, tracker, request)
        name_run(tracker, _title(study, request, published.changed))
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


def _title(study: Study, request: RunRequest, changed: list[str]) -> str:
    """Name the run in MLflow. `changed` is what differs from the run before, once that is known."""
    if request.amends:
        return f"amendment of {request.amends.run.name}"
    if request.repeats:
        return f"repeat of {request.repeats.name}"
    return run_name(study, changed)


def _log_findings(findings: Findings) -> None:
    """Log the answer and the warnings for the Prefect UI. A terminal has the summary instead."""
    page = page_log()
    page.info("%s", printable(" ".join(answer(findings))))
    for warning in findings.warnings[:MOST_LOGGED]:
        page.warning("%s", printable(warning))


@outage_as_error()
def start_study(
    study: Study,
    workspace: Workspace,
    request: RunRequest,
    show: Callable[[Published], None],
) -> None:
    """Start the flow from this process. A deployment starts `deployments.study_flow`."""
    name = workspace.name_of(study)
    start = flow(name=FLOW_NAME, persist_result=False, **hooks(lambda _: (workspace, name)))
    start(lambda: conduct(study, workspace, request, show))()
