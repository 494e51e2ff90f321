"""The pipeline's steps as Prefect tasks. They take and return paths and counts, never records."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import wraps
from typing import Any

from prefect import Task
from prefect.cache_policies import NO_CACHE
from prefect.states import State

from manyarms.estimation.data.folds import split_folds as split
from manyarms.estimation.data.sample import prepare
from manyarms.estimation.errors import InputError
from manyarms.estimation.result import Result
from manyarms.estimation.simulation.truth import effect_errors, nuisance_errors
from manyarms.estimation.stages import estimator_for, trainings
from manyarms.tasks.demos import scenario
from manyarms.tasks.failures import PassingError, confidential
from manyarms.tasks.job import Job
from manyarms.tasks.publishing.comparison import Profile, profile_covariates
from manyarms.tasks.publishing.findings import Findings
from manyarms.tasks.publishing.logbook import log_checks, log_data, log_results
from manyarms.tasks.publishing.run_folder import Published, publish_run
from manyarms.tasks.publishing.tracker import Tracker
from manyarms.tasks.records.rules import CheckResult, Group, groups_of, set_aside, stop_on_failure
from manyarms.tasks.records.warehouse import Snapshot, take_snapshot
from manyarms.tasks.recovery import Run
from manyarms.tasks.study import Study

RETRY_DELAYS = [2.0, 10.0]  # seconds


def step(name: str, run_name: str | None = None) -> Callable[[Callable[..., Any]], Task]:
    """A task that retries passing faults only, and whose errors quote no record.

    Prefect's cache is off: it would miss a change in the code that a task calls. See `Job`.
    """

    def passing(_task: object, _run: object, state: State) -> bool:
        return isinstance(state.result(raise_on_failure=False), PassingError)

    def decorate(function: Callable[..., Any]) -> Task:
        @wraps(function)
        def guarded(*args: Any, **kwargs: Any) -> Any:
            with confidential():
                return function(*args, **kwargs)

        return Task(
            guarded,
            name=name,
            task_run_name=run_name or name,
            cache_policy=NO_CACHE,
            persist_result=False,
            retries=len(RETRY_DELAYS),
            retry_delay_seconds=RETRY_DELAYS,
            retry_condition_fn=passing,
        )

    return decorate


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
    from manyarms.tasks.records.suite import run_suite  # slow to import, and no worker needs it

    frame, ledger = snapshot.records(), snapshot.ledger()
    options = ledger.options(study)
    checks = run_suite(frame, study, options)
    log_checks(tracker, checks)
    stop_on_failure(checks, ledger.where)
    reasons, groups = set_aside(frame, study, options)[1], list(groups_of(frame, study))
    return Validation(checks, reasons, groups, profile_covariates(frame[options.covariates]))


@step("Split folds", "Split folds{job.suffix}")
def split_folds(job: Job) -> bool:
    def compute() -> object:
        frame = job.snapshot.records(dict(zip(job.by, job.group.labels, strict=True)))
        try:
            sample = prepare(frame, job.options)
        except InputError as error:
            raise InputError(f"{job.snapshot.ledger().where}: {error}", error.private) from None
        return sample, split(sample, job.options)

    return job.keep("folds", compute)


@step("Train nuisances", "Train nuisances, fold {fold}{job.suffix}")
def train_nuisances(job: Job, fold: int) -> bool:
    """Folds count from 1, as people do."""

    def compute() -> object:
        sample, folds = job.load("folds")
        return estimator_for(sample, job.options).train_nuisances(
            sample, folds, fold - 1, job.options
        )

    return job.keep(f"nuisances-{fold}", compute)


@step("Build pseudo-outcomes", "Build pseudo-outcomes{job.suffix}")
def build_pseudo_outcomes(job: Job) -> bool:
    def compute() -> object:
        sample, folds = job.load("folds")
        nuisances = [job.load(f"nuisances-{fold + 1}") for fold in range(trainings(job.options))]
        build = estimator_for(sample, job.options).build_pseudo_outcomes
        return build(sample, folds, nuisances, job.options)

    return job.keep("scores", compute)


@step("Sparse regression", "Sparse regression{job.suffix}")
def sparse_regression(job: Job) -> bool:
    def compute() -> Result:
        (sample, folds), scores = job.load("folds"), job.load("scores")
        result = estimator_for(sample, job.options).sparse_regression(
            sample, folds, scores, job.options
        )
        if job.demo is None:
            return result
        case = scenario(job.demo)
        errors = effect_errors(case, result) | nuisance_errors(case, scores)
        return replace(result, diagnostics=result.diagnostics | errors)

    return job.keep("result", compute)


@step("Publish")
def publish(
    findings: Findings, snapshot: Snapshot, profile: Profile, run: Run, tracker: Tracker
) -> Published:
    """The files come first, so that a tracking server that is down loses nothing."""
    published = publish_run(findings, snapshot, profile, run, tracker.run_id)
    log_results(tracker, published, snapshot, run.drafts)
    return published
