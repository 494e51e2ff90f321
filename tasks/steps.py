"""The steps before and after the fit, as tasks. They pass paths and counts, never records."""

import logging
from dataclasses import asdict
from pathlib import Path
from typing import Any

from manyarms.estimation.errors import InputError
from manyarms.tasks.amend.models import AmendmentPlan, AmendmentRequest, plan_amendment
from manyarms.tasks.findings.results import Findings
from manyarms.tasks.load.ingestion import take_snapshot
from manyarms.tasks.load.snapshot import Snapshot
from manyarms.tasks.publish.run_folder import Provenance, Published, publish_run
from manyarms.tasks.publish.run_logging import log_checks, log_data, log_folder
from manyarms.tasks.publish.stored import StoredRun
from manyarms.tasks.publish.tracker import Tracker
from manyarms.tasks.study.settings import Study
from manyarms.tasks.validate.validation import Validation, validate_records
from manyarms.tasks.workspace.pruning import keep_latest
from manyarms.tasks.workspace.recovery import Run
from manyarms.tasks.workspace.step import step

log = logging.getLogger(__name__)


@step("Ingest")
def ingest(study: Study, run: Run, tracker: Tracker) -> Snapshot:
    """Load the records into a snapshot, remove older ones, and log the data to MLflow."""
    snapshot = take_snapshot(study, run)
    name = run.workspace.name_of(study)
    if removed := keep_latest(run.workspace, name, snapshot.path.stem, study.keep_snapshots):
        log.info("  older snapshots removed: %d", removed)
    log_data(tracker, study, snapshot)
    return snapshot


@step("Ingest")
def reopen(earlier: StoredRun, run: Run, tracker: Tracker) -> Snapshot:
    """Open an earlier run's snapshot in place of loading the records again."""
    run.claim(Path(earlier.manifest["snapshot"]).stem)
    log_data(tracker, earlier.study, snapshot := earlier.snapshot())
    return snapshot


@step("Validate")
def validate(
    study: Study, snapshot: Snapshot, run: Run, tracker: Tracker
) -> tuple[Validation, dict[str, Any]]:
    """Examine the snapshot, with Great Expectations to run the checks. Also return its suite."""
    from manyarms.tasks.validate.suite import Suite  # slow to import, and no worker needs it

    suite = Suite(study.checks)
    try:
        with snapshot.records(run.drafts) as records:
            return validate_records(records, snapshot.ledger(), study, suite), suite.as_json()
    except InputError:
        log_checks(tracker, [asdict(check) for check in suite.results])
        raise


@step("Find changes")
def find_changes(
    request: AmendmentRequest, validation: Validation, snapshot: Snapshot, run: Run
) -> AmendmentPlan:
    """Compare the records with those of the run that is amended."""
    return plan_amendment(request.run, validation.plan, snapshot, validation.study, run.drafts)


@step("Publish")
def publish(findings: Findings, provenance: Provenance, run: Run, tracker: Tracker) -> Published:
    """Write the run's folder, and then log it, so that a server that is down loses nothing."""
    published = publish_run(findings, provenance, run, tracker.run_id)
    log_folder(tracker, published.folder)
    return published
