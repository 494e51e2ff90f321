"""The steps before and after the fit, as tasks. They pass paths and counts, never records."""

import logging
from pathlib import Path

from manyarms.tasks.findings.results import Findings
from manyarms.tasks.findings.validation import Validation, examine
from manyarms.tasks.fit.plan import Plan, make_plan
from manyarms.tasks.ingest.shelf import shelving
from manyarms.tasks.ingest.snapshot import Snapshot
from manyarms.tasks.ingest.warehouse import take_snapshot
from manyarms.tasks.publish.logbook import log_checks, log_data, log_results
from manyarms.tasks.publish.run_folder import Published, publish_run
from manyarms.tasks.publish.stored import StoredRun
from manyarms.tasks.publish.tracker import Tracker
from manyarms.tasks.study.settings import Study
from manyarms.tasks.validate.records import StoredRecords
from manyarms.tasks.validate.rules import stop_on_failure
from manyarms.tasks.workspace.pruning import keep_latest
from manyarms.tasks.workspace.recovery import Run
from manyarms.tasks.workspace.step import step

log = logging.getLogger(__name__)


@step("Ingest")
def ingest(study: Study, run: Run, tracker: Tracker) -> Snapshot:
    snapshot = take_snapshot(study, run)
    name = run.workspace.name_of(study)
    if removed := keep_latest(run.workspace, name, snapshot.path.stem, study.keep_snapshots):
        log.info("  older snapshots removed: %d", removed)
    log_data(tracker, study, snapshot)
    return snapshot


@step("Ingest")
def reopen(earlier: StoredRun, run: Run, tracker: Tracker) -> Snapshot:
    run.claim(Path(earlier.manifest["snapshot"]).stem)
    log_data(tracker, earlier.study, snapshot := earlier.snapshot())
    return snapshot


@step("Validate")
def validate(
    study: Study, snapshot: Snapshot, run: Run, tracker: Tracker, demo: str | None, afresh: bool
) -> tuple[Validation, Plan]:
    from manyarms.tasks.validate.suite import run_suite  # slow to import, and no worker needs it

    with shelving(run.drafts):
        records, validation = examine(StoredRecords(snapshot), snapshot.ledger(), study, run_suite)
        log_checks(tracker, validation.checks)
        stop_on_failure(validation.checks, validation.ledger.where)
        return validation, make_plan(records, study, validation, snapshot, run, demo, afresh)


@step("Publish")
def publish(
    findings: Findings,
    snapshot: Snapshot,
    plan: Plan,
    run: Run,
    tracker: Tracker,
    repeats: str | None,
) -> Published:
    """The files come first, so that a tracking server that is down loses nothing."""
    published = publish_run(findings, snapshot, run, tracker.run_id, plan.jobs, repeats)
    log_results(tracker, published, snapshot)
    return published
