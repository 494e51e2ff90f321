"""The four stages as tasks. They meet on disk, and pass no records to Prefect."""

from dataclasses import replace

from manyarms.estimation.errors import InputError
from manyarms.estimation.estimators import estimator_for
from manyarms.estimation.result import Result
from manyarms.estimation.simulation.truth import effect_errors, nuisance_errors
from manyarms.estimation.stages import split, trainings
from manyarms.tasks.findings.withholding import withhold
from manyarms.tasks.fit.job import Job
from manyarms.tasks.ingest.demos import scenario
from manyarms.tasks.workspace.step import step


@step("Split folds", "Split folds{job.suffix}")
def split_folds(job: Job) -> bool:
    def compute() -> object:
        frame = job.snapshot.records(dict(zip(job.by, job.group.labels, strict=True)))
        try:
            return split(withhold(frame, job.options, job.fewest)[0], job.options, job.fewest)
        except InputError as error:
            raise InputError(f"{job.snapshot.ledger().where}: {error}", error.private) from None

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
