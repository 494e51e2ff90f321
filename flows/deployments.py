"""The flows that deployments start. The schedule is read once, and the study every time."""

import os
from pathlib import Path
from typing import Annotated

from prefect import Flow, flow
from prefect.client.schemas.objects import ConcurrencyLimitConfig, ConcurrencyLimitStrategy
from prefect.deployments.runner import EntrypointType, RunnerDeployment
from prefect.runtime import deployment
from prefect.schedules import Cron
from pydantic import BaseModel, Field

from manyarms.estimation.errors import InputError
from manyarms.flows.context import tracked
from manyarms.flows.form import Form, changes_from
from manyarms.flows.hosting.environment import DEFAULTS
from manyarms.flows.simulation_flow import SIMULATION, simulate
from manyarms.flows.study_flow import FLOW_NAME, conduct
from manyarms.tasks.publish.store import UI_VARIABLE, mlflow_ui
from manyarms.tasks.study.settings import Study, load_study
from manyarms.tasks.workspace.folders import Workspace

VARIABLE = "MANYARMS_PLACEMENT"


class Placement(BaseModel):
    """Reaches a run through its environment, so that no form can point it at another file."""

    workspace: Path
    dask: str | None
    studies: dict[str, Path]  # by the name of their deployment

    def as_variables(self) -> dict[str, str]:
        return {VARIABLE: self.model_dump_json(), UI_VARIABLE: mlflow_ui()}

    @classmethod
    def of_this_run(cls) -> "Placement":
        return cls.model_validate_json(os.environ[VARIABLE])


@flow(name=FLOW_NAME, persist_result=False)
def study_flow(options: Form = Form()) -> None:  # type: ignore[valid-type]  # noqa: B008
    """Estimate the study's effects from its sources as they are now.

    Args:
        options: Changes to the study file's options, for this run only.
    """
    place = Placement.of_this_run()
    workspace = Workspace.open(place.workspace)
    try:
        study = load_study(place.studies[str(deployment.name)]).changed(changes_from(options))
    except InputError:
        with tracked(workspace, str(deployment.name), "not started"):
            raise
    conduct(study, workspace, place.dask)


@flow(name=SIMULATION, persist_result=False)
def simulation_flow(
    runs: Annotated[int, Field(ge=2)] = 500, seed: Annotated[int, Field(ge=0)] = 0
) -> None:
    """Run the paper's simulation study.

    Args:
        runs: Simulated data sets in each cell.
        seed: Seeds every random choice.
    """
    place = Placement.of_this_run()
    simulate(runs, seed, Workspace.open(place.workspace), place.dask)


def deploy_study(study: Study, place: Placement, pool: str | None) -> RunnerDeployment:
    schedules = []
    if study.schedule is not None:
        try:
            schedules.append(Cron(study.schedule.cron, timezone=study.schedule.timezone))
        except ValueError:
            raise InputError(
                f'{place.studies[study.slug].name}: "{study.schedule.cron}" is not a cron '
                'schedule. Mondays at 06:00 is "0 6 * * MON".'
            ) from None
    return _deployment(study_flow, study.slug, place, pool, schedules)


def deploy_simulation(place: Placement, pool: str | None) -> RunnerDeployment:
    return _deployment(simulation_flow, "paper", place, pool, [])


def _deployment(
    entry: Flow, name: str, place: Placement, pool: str | None, schedules: list
) -> RunnerDeployment:
    """A run that falls due while another is going is cancelled, so that runs never pile up."""
    one_at_a_time = ConcurrencyLimitConfig(
        limit=1, collision_strategy=ConcurrencyLimitStrategy.CANCEL_NEW
    )
    return RunnerDeployment.from_flow(
        entry,
        name,
        schedules=schedules,
        concurrency_limit=one_at_a_time,
        work_pool_name=pool,
        job_variables={"env": DEFAULTS | place.as_variables()} if pool else None,
        entrypoint_type=EntrypointType.MODULE_PATH,
    )
