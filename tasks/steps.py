"""The steps before and after the fit, as tasks. They pass paths and counts, never records."""

from dataclasses import dataclass

from manyarms.tasks.findings.comparison import Profile, profile_covariates
from manyarms.tasks.findings.results import Findings
from manyarms.tasks.ingest.warehouse import Snapshot, take_snapshot
from manyarms.tasks.publish.logbook import log_checks, log_data, log_results
from manyarms.tasks.publish.run_folder import Published, publish_run
from manyarms.tasks.publish.tracker import Tracker
from manyarms.tasks.study.settings import Study
from manyarms.tasks.validate.rules import CheckResult, Group, groups_of, set_aside, stop_on_failure
from manyarms.tasks.workspace.recovery import Run
from manyarms.tasks.workspace.step import step


@dataclass(frozen=True)
class Validation:
    checks: list[CheckResult]
    set_aside: dict[str, int]
    groups: list[Group]
    profile: Profile


@step("Ingest")
def ingest(study: Study, run: Run, tracker: Tracker) -> Snapshot:
    snapshot = take_snapshot(study, run.workspace, run.drafts)
    log_data(tracker, study, snapshot)
    return snapshot


@step("Validate")
def validate(study: Study, snapshot: Snapshot, tracker: Tracker) -> Validation:
    from manyarms.tasks.validate.suite import run_suite  # slow to import, and no worker needs it

    frame, ledger = snapshot.records(), snapshot.ledger()
    options = ledger.options(study)
    checks = run_suite(frame, study, options)
    log_checks(tracker, checks)
    stop_on_failure(checks, ledger.where)
    reasons, groups = set_aside(frame, study, options)[1], list(groups_of(frame, study))
    return Validation(checks, reasons, groups, profile_covariates(frame[options.covariates]))


@step("Publish")
def publish(
    findings: Findings, snapshot: Snapshot, profile: Profile, run: Run, tracker: Tracker
) -> Published:
    """The files come first, so that a tracking server that is down loses nothing."""
    published = publish_run(findings, snapshot, profile, run, tracker.run_id)
    log_results(tracker, published, snapshot, run.drafts)
    return published
