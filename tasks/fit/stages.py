"""The four stages as tasks. They meet on disk, and pass no records to Prefect."""

from dataclasses import replace

from manyarms.estimation import stages
from manyarms.estimation.data.parts import Key
from manyarms.estimation.errors import InputError
from manyarms.estimation.result import Result
from manyarms.estimation.simulation.truth import effect_errors, nuisance_errors
from manyarms.tasks.findings.withholding import withhold
from manyarms.tasks.fit.job import Job
from manyarms.tasks.ingest.demos import scenario
from manyarms.tasks.workspace.step import step


@step("Split folds")  # a label is not shown until it proves to be a group's
def split_folds(job: Job) -> bool:
    def compute() -> stages.Parts:
        frame = job.snapshot.records(dict(zip(job.by, job.group.labels, strict=True)))
        try:
            frame = withhold(frame, job.options, job.fewest)[0]
            return stages.split(frame, job.options, job.families, job.fewest)
        except InputError as error:
            raise InputError(f"{job.snapshot.ledger().where}: {error}", error.private) from None

    return job.keep("folds", compute)


@step("Train nuisances", "Train nuisances, fold {fold}{job.suffix}")
def train_nuisances(job: Job, fold: int) -> bool:
    """Folds count from 1, as people do."""

    def compute() -> object:
        return stages.train_nuisances(job.load("folds"), fold - 1)

    return job.keep(f"nuisances-{fold}", compute)


@step("Build pseudo-outcomes", "Build pseudo-outcomes{job.suffix}")
def build_pseudo_outcomes(job: Job) -> bool:
    def compute() -> object:
        folds = range(1, stages.trainings(job.options) + 1)
        nuisances = [job.load(f"nuisances-{fold}") for fold in folds]
        return stages.build_pseudo_outcomes(job.load("folds"), nuisances)

    return job.keep("scores", compute)


@step("Sparse regression", "Sparse regression{job.suffix}")
def sparse_regression(job: Job) -> bool:
    def compute() -> Result:
        scores = job.load("scores")
        result = stages.regress(job.load("folds"), scores)
        if job.demo is None:
            return result
        case, own = scenario(job.demo), scores[Key(job.options.outcome)]
        errors = effect_errors(case, result) | nuisance_errors(case, own)
        return replace(result, diagnostics=result.diagnostics | errors)

    return job.keep("result", compute)
