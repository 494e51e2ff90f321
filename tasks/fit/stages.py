"""A part's four stages as tasks, and the task where parts meet. They pass no records to Prefect."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import TypeVar

import pandas as pd

from manyarms.estimation import driver, stages
from manyarms.estimation.data.parts import Key
from manyarms.estimation.errors import InputError, public
from manyarms.estimation.estimators.inputs import Part
from manyarms.estimation.screening.planning import Plan
from manyarms.estimation.screening.records import DIGEST
from manyarms.estimation.simulation.truth import effect_errors, nuisance_errors
from manyarms.tasks.disclose.demographics import demographics_key, describe_levels
from manyarms.tasks.examples.demos import scenario
from manyarms.tasks.fit.contributions import keep_beside_snapshot, save_contributions
from manyarms.tasks.fit.job import DEMOGRAPHICS, FITTED, REFUSED, ROWS, Job
from manyarms.tasks.workspace.folders import whole
from manyarms.tasks.workspace.memory import give_back_memory
from manyarms.tasks.workspace.step import step

Made = TypeVar("Made")


@step("Split folds")  # a label is not shown until it proves to be a group's or a period's
def split_folds(job: Job) -> bool:
    """Fetch a part's rows from the snapshot, and run stage 1. True if an earlier run had."""

    def compute() -> tuple[Part, pd.Series] | None:
        with job.snapshot.records(job.drafts) as records:
            rows = job.part.fetch(records, job.study, [DIGEST])
        give_back_memory()
        with ThreadPoolExecutor(1) as pool:  # each would leave a core idle
            demographics = pool.submit(_save_demographics, job, rows.copy(deep=False))
            if job.model is not None:
                rows = job.model.with_revised(rows, job.study, job.drafts)
            digests = rows.pop(DIGEST)
            part = _unless_refused(job, lambda: driver.split(rows, job.part, job.study))
        demographics.result()
        return None if part is None else (part, digests)

    return job.keep("folds", compute)


def _save_demographics(job: Job, rows: pd.DataFrame) -> None:
    if demographics_key(job.part, job.study) is not None:
        job.save(DEMOGRAPHICS, describe_levels(rows, job.study, job.study.covariates))


def _unless_refused(job: Job, stage: Callable[[], Made]) -> Made | None:
    """Run a stage, or else save its refusal, if the part is a period or a control outcome.

    Those are judged later, where the parts meet.
    """
    try:
        return stage()
    except InputError as error:
        if job.part.key == Key(job.study.outcome):
            raise InputError("{}: {}", public(job.snapshot.ledger().where), error.message) from None
        job.save(REFUSED, error)
        return None


def can_be_fitted(job: Job) -> bool:
    """Say whether a part that has been split can be fitted. A refusal may be an earlier run's."""
    return not job.path(REFUSED).exists() or job.has("folds")


@step("Train nuisances", "Train nuisances, fold {fold}{job.suffix}")
def train_nuisances(job: Job, fold: int) -> bool:
    """Train the nuisances without one fold, counted from 1, and say whether they were reused."""
    return job.keep(
        f"nuisances-{fold}", lambda: stages.train_nuisances(job.load("folds")[0], fold - 1)
    )


@step("Build pseudo-outcomes", "Build pseudo-outcomes{job.suffix}")
def build_pseudo_outcomes(job: Job) -> bool:
    """Build the pseudo-outcomes from the folds' nuisances, and say whether they were reused."""

    def compute() -> object:
        folds = range(1, stages.trainings(job.study) + 1)
        nuisances = [job.load(f"nuisances-{fold}") for fold in folds]
        return stages.build_pseudo_outcomes(job.load("folds")[0], nuisances)

    return job.keep("scores", compute)


@step("Sparse regression", "Sparse regression{job.suffix}")
def sparse_regression(job: Job) -> bool:
    """Run stage 4, and keep the rows' figures for an appeal. True if an earlier run had."""

    def compute() -> stages.Fitted | None:
        (part, digests), scores = job.load("folds"), job.load("scores")
        fitted = _unless_refused(job, lambda: stages.sparse_regression(part, scores, job.study))
        if fitted is None:
            return None
        result, is_own = fitted.result, job.part.key.outcome == job.study.outcome
        if result.audit and is_own and (contributions := result.audit.traces[()].contributions):
            with whole(job.path(ROWS), job.drafts) as draft:
                save_contributions(
                    replace(contributions, row=digests.loc[contributions.row].to_numpy()), draft
                )
        if fitted.luck is not None:  # the other outcome's part may have been another snapshot's
            own = digests.loc[fitted.luck.index]
            turn = own.sort_index().groupby(own).cumcount().astype("uint64")
            fitted = replace(fitted, luck=fitted.luck.set_axis(own + turn.loc[own.index]))
        if job.demo is None:
            return fitted
        case = scenario(job.demo)
        errors = effect_errors(case, result) | nuisance_errors(case, scores, part.sample.rows)
        return replace(fitted, result=replace(result, diagnostics=result.diagnostics | errors))

    reused = job.keep(FITTED, compute)
    if job.path(ROWS).exists():
        keep_beside_snapshot(job.path(ROWS), job.contributions, job.drafts)
    return reused


def joined_results(plan: Plan, jobs: Sequence[Job]) -> driver.Joined:
    """Join the parts, of which only the levels' figures are read."""
    fits = {x.part: x.load(FITTED if x.path(FITTED).exists() else REFUSED) for x in jobs}
    return driver.join_parts(plan, fits, jobs[0].study, jobs[0].snapshot.ledger().where)


@step("Combine parts")
def combine_parts(plan: Plan, jobs: Sequence[Job]) -> driver.Joined:
    """Join the parts as a task, where some group has several."""
    return joined_results(plan, jobs)
