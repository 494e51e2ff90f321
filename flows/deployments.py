"""The flows that deployments start. The schedule is read once, and the study every time."""

import os
import socket
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Annotated

from filelock import Timeout
from prefect import Flow, flow, get_client, get_run_logger
from prefect.client.schemas.objects import FlowRun
from prefect.client.schemas.responses import DeploymentResponse
from prefect.deployments.runner import EntrypointType, RunnerDeployment
from prefect.exceptions import ObjectNotFound
from prefect.runtime import deployment
from prefect.schedules import Cron
from prefect.states import Cancelled, State
from pydantic import BaseModel, Field

from manyarms.estimation.errors import InputError
from manyarms.flows.context import tracked
from manyarms.flows.form import Form, changes_from
from manyarms.flows.hooks import hooks
from manyarms.flows.hosting.environment import DEFAULTS
from manyarms.flows.run_request import RunRequest
from manyarms.flows.simulation_flow import SIMULATION, simulate
from manyarms.flows.study_flow import FLOW_NAME, conduct
from manyarms.tasks.amend.models import AmendmentRequest
from manyarms.tasks.publish.store import UI_VARIABLE, mlflow_ui
from manyarms.tasks.publish.stored import StoredRun
from manyarms.tasks.study.settings import Study, load_study
from manyarms.tasks.workspace import migrations
from manyarms.tasks.workspace.digests import digest_of
from manyarms.tasks.workspace.failures import with_detail
from manyarms.tasks.workspace.folders import Workspace

VARIABLE = "MANYARMS_PLACEMENT"
OWNER = "workspace:"
AMENDMENT = "manyarms-amend"
OVERLAP = "An earlier run of this study is still going, so this one was cancelled before it began."


class Placement(BaseModel):
    """Where a deployment's workspace and study files are.

    It reaches a run through the environment, so that no form can point it at another file.
    """

    workspace: Path
    dask: str | None
    studies: dict[str, Path]  # by the name of their deployment
    names: dict[str, str] = {}  # the study's name in the workspace, where that differs

    def as_variables(self) -> dict[str, str]:
        """Write the placement as the environment variables of a deployment's runs."""
        return {VARIABLE: self.model_dump_json(), UI_VARIABLE: mlflow_ui()}

    @classmethod
    def of_this_run(cls) -> "Placement":
        """Read the placement from this run's environment."""
        return cls.model_validate_json(os.environ[VARIABLE])


def _study_of(run: FlowRun) -> tuple[Workspace, str]:
    place = Placement.of_this_run()
    with get_client(sync_client=True) as client:
        assert run.deployment_id is not None
        name = client.read_deployment(run.deployment_id).name
    return Workspace.open(place.workspace), place.names.get(name, name)


@flow(name=FLOW_NAME, persist_result=False, **hooks(_study_of))
def study_flow(options: Form = Form()) -> State | None:  # type: ignore[valid-type]  # noqa: B008
    """Estimate the study's effects from its sources as they are now.

    Args:
        options: Changes to the study file's options, for this run only.
    """
    return _alone(
        partial(_start, lambda study, workspace: (study.changed(changes_from(options)), None))
    )


@flow(name=AMENDMENT, persist_result=False, **hooks(_study_of))
def amendment_flow(run: str, reason: str) -> State | None:
    """Rate the sources as they are now under a run's model. Unchanged levels keep their figures.

    Args:
        run: The name of the published run, or its id in MLflow.
        reason: Why it is amended. This is published with the revised figures.
    """

    def amended(study: Study, workspace: Workspace) -> tuple[Study, AmendmentRequest]:
        request = AmendmentRequest(StoredRun.find(workspace, run.strip()), reason)
        if request.run.folder.parent.name != workspace.name_of(study):
            raise InputError("Run {} is another study's.", request.run.name)
        return request.study(study), request

    return _alone(partial(_start, amended))


@flow(name=SIMULATION, persist_result=False, **hooks(_study_of))
def simulation_flow(
    runs: Annotated[int, Field(ge=2)] = 500, seed: Annotated[int, Field(ge=0)] = 0
) -> State | None:
    """Run the paper's simulation study.

    Args:
        runs: Simulated data sets in each cell.
        seed: Seeds every random choice.
    """
    return _alone(lambda place, workspace: simulate(runs, seed, workspace, place.dask))


def _alone(work: Callable[[Placement, Workspace], object]) -> State | None:
    """Do a deployment's work, or cancel this run if an earlier one is still going.

    Prefect's own limit is a lease in its server's memory, and a restart of the server would end the
    run that holds it. A file lock outlasts that, and is let go however its run ends.
    """
    place = Placement.of_this_run()
    workspace = Workspace.open(place.workspace)
    lock = workspace.lock(f"running-{deployment.name}")
    try:
        lock.acquire(blocking=False)
    except Timeout:
        get_run_logger().warning(OVERLAP)
        return Cancelled(message=OVERLAP)
    try:
        work(place, workspace)
    finally:
        lock.release()
    return None


def _start(
    prepare: Callable[[Study, Workspace], tuple[Study, AmendmentRequest | None]],
    place: Placement,
    workspace: Workspace,
) -> None:
    """Read the study file afresh, let `prepare` apply the run's parameters, and run the study."""
    name = str(deployment.name)
    try:
        study, amends = prepare(load_study(place.studies[name]), workspace)
    except InputError as error:
        with tracked(workspace, place.names.get(name, name), "not started"):
            raise with_detail(error, str(error)) from None  # safe, as no record has been read
    conduct(study, workspace, RunRequest(place.dask, amends=amends))


def deployment_name(flow_name: str, name: str, workspace: Workspace, is_shared: bool) -> str:
    """Name a deployment. On a shared server, a name that is taken gets this workspace's mark."""
    ours, marked = _owner(workspace.root), f"{name}-{_owner(workspace.root)[-6:]}"
    with get_client(sync_client=True) as client:
        for candidate in (marked, name) if is_shared else ():
            with suppress(ObjectNotFound):
                found = client.read_deployment_by_name(f"{flow_name}/{candidate}")
                return candidate if _is_ours(found, ours, workspace) else marked
    return name


def _owner(root: Path) -> str:
    return f"{OWNER}{digest_of(socket.gethostname(), root)[:12]}"


def _is_ours(found: DeploymentResponse, ours: str, workspace: Workspace) -> bool:
    if owners := [tag for tag in found.tags if tag.startswith(OWNER)]:
        return ours in owners
    return migrations.owns_untagged(found, VARIABLE, workspace.root)


def deploy_study(name: str, study: Study, place: Placement, pool: str | None) -> RunnerDeployment:
    """Make a study's deployment, with its schedule if it has one."""
    schedules = []
    if study.schedule is not None:
        try:
            schedules.append(Cron(study.schedule.cron, timezone=study.schedule.timezone))
        except ValueError:
            raise InputError(
                '{}: "{}" is not a cron schedule. Mondays at 06:00 is "0 6 * * MON".',
                place.studies[name].name,
                study.schedule.cron,
            ) from None
    return _deployment(study_flow, name, place, pool, schedules)


def deploy_amendment(name: str, place: Placement, pool: str | None) -> RunnerDeployment:
    """Describe the deployment that amends a study's runs on request."""
    return _deployment(amendment_flow, name, place, pool, [])


def deploy_simulation(name: str, place: Placement, pool: str | None) -> RunnerDeployment:
    """Make the deployment of the paper's simulation study."""
    return _deployment(simulation_flow, name, place, pool, [])


def _deployment(
    entry: Flow, name: str, place: Placement, pool: str | None, schedules: list
) -> RunnerDeployment:
    """Describe a deployment. It has no concurrency limit, since `_alone` does that job."""
    return RunnerDeployment.from_flow(
        entry,
        name,
        schedules=schedules,
        paused=False,
        tags=[_owner(place.workspace)],
        work_pool_name=pool,
        job_variables={"env": DEFAULTS | place.as_variables()} if pool else None,
        entrypoint_type=EntrypointType.MODULE_PATH,
    )
