"""A part's four stages as tasks, and the task where parts meet. They pass no records to Prefect."""

from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pandas as pd

from manyarms.estimation import stages
from manyarms.estimation.data.parts import Timeline
from manyarms.estimation.data.preparation import usable_rows
from manyarms.estimation.errors import InputError
from manyarms.estimation.numerics.arrays import Ints
from manyarms.estimation.result import Result
from manyarms.estimation.simulation.truth import effect_errors, nuisance_errors
from manyarms.tasks.findings.census import Censuses, take_census
from manyarms.tasks.findings.withholding import withhold
from manyarms.tasks.fit.job import CENSUS, FITTED, REFUSED, ROWS, Job
from manyarms.tasks.fit.workings import keep_beside_snapshot, save_workings
from manyarms.tasks.ingest.demos import scenario
from manyarms.tasks.workspace.folders import whole
from manyarms.tasks.workspace.step import step


@step("Split folds")  # a label is not shown until it proves to be a group's or a period's
def split_folds(job: Job) -> bool:
    def compute() -> tuple[stages.Parts, Ints] | None:
        (frame, digests), options = job.snapshot.digested(job.only), job.study.options
        if options.control_outcome is not None:  # both parts must number their rows alike
            order = np.argsort(digests)
            frame, digests = frame.take(order).reset_index(drop=True), digests[order]
        try:
            frame = withhold(frame, job.study, options, ())[0]
            if (
                job.key.period is not None
                and not (usable := usable_rows(frame, job.family)[0]).all()
            ):
                frame = frame[usable]
            with ThreadPoolExecutor(1) as pool:  # each would leave a core idle
                census = pool.submit(_save_census, job, frame.copy(deep=False))
                part = stages.make_part(frame, job.family, options, job.study.suppress_below)
            census.result()
        except InputError as error:
            if job.key.period is not None:  # the other periods go on
                job.save(REFUSED, error)
                return None
            error = stages.of_outcome(error, job.family, options)
            raise InputError(f"{job.snapshot.ledger().where}: {error}", error.private) from None
        return stages.Parts(options, {job.key: part}), digests

    return job.keep("folds", compute)


def _save_census(job: Job, frame: pd.DataFrame) -> None:
    if job.study.chosen_kind == "levels" and job.key.outcome == job.study.outcome:
        job.save(CENSUS, take_census(frame, job.study, job.family, job.study.options.covariates))


def can_be_fitted(job: Job) -> bool:
    """Once it is split. A refusal may be an earlier run's."""
    return not job.path(REFUSED).exists() or job.has("folds")


@step("Train nuisances", "Train nuisances, fold {fold}{job.suffix}")
def train_nuisances(job: Job, fold: int) -> bool:
    """Folds count from 1, as people do."""
    return job.keep(
        f"nuisances-{fold}", lambda: stages.train_nuisances(job.load("folds")[0], fold - 1)
    )


@step("Build pseudo-outcomes", "Build pseudo-outcomes{job.suffix}")
def build_pseudo_outcomes(job: Job) -> bool:
    def compute() -> object:
        folds = range(1, stages.trainings(job.study) + 1)
        nuisances = [job.load(f"nuisances-{fold}") for fold in folds]
        return stages.build_pseudo_outcomes(job.load("folds")[0], nuisances)

    return job.keep("scores", compute)


@step("Sparse regression", "Sparse regression{job.suffix}")
def sparse_regression(job: Job) -> bool:
    def compute() -> stages.Fitted | InputError:
        (parts, digests), scores = job.load("folds"), job.load("scores")
        fitted = stages.fit_parts(parts, scores)[job.key]
        if isinstance(fitted, InputError):
            return fitted
        result = fitted.result
        if (
            result.audit
            and job.key.outcome == job.study.outcome
            and (workings := result.audit.traces[()].workings)
        ):
            with whole(job.path(ROWS), job.drafts) as draft:
                save_workings(replace(workings, row=digests[workings.row]), draft)
        if job.demo is None:
            return fitted
        case = scenario(job.demo)
        errors = effect_errors(case, result) | nuisance_errors(
            case, scores[job.key], parts.by_key[job.key].sample.rows
        )
        return replace(fitted, result=replace(result, diagnostics=result.diagnostics | errors))

    reused = job.keep(FITTED, compute)
    if job.path(ROWS).exists():
        keep_beside_snapshot(job.path(ROWS), job.workings, job.drafts)
    return reused


def group_result(jobs: Sequence[Job], timelines: Mapping[str, Timeline]) -> Result:
    """Of one group's parts, of which only the levels' figures are read."""
    fitted = {x.key: x.load(FITTED if can_be_fitted(x) else REFUSED) for x in jobs}
    try:
        return stages.combine(jobs[0].study.options, timelines, fitted)
    except InputError as error:
        raise InputError(f"{jobs[0].snapshot.ledger().where}: {error}", error.private) from None


def group_censuses(jobs: Sequence[Job]) -> Censuses:
    counted = [job for job in jobs if job.path(CENSUS).exists()]
    return {tuple(filter(None, [job.key.period])): job.load(CENSUS) for job in counted}


@step("Combine parts")
def combine_parts(jobs: Sequence[Job], timelines: Mapping[str, Timeline]) -> Result:
    return group_result(jobs, timelines)
