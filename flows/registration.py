"""Register a workspace's deployments, and clear whatever would keep their runs from starting."""

import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from pathlib import Path
from uuid import UUID

from filelock import FileLock, Timeout
from prefect import get_client
from prefect.client.orchestration import SyncPrefectClient
from prefect.client.schemas.actions import WorkPoolCreate
from prefect.client.schemas.filters import FlowRunFilter
from prefect.deployments.runner import RunnerDeployment
from prefect.exceptions import ObjectAlreadyExists
from prefect.workers.process import ProcessWorker

from manyarms.estimation.errors import InputError
from manyarms.flows.context import recover
from manyarms.flows.deployments import (
    Placement,
    deploy_amendment,
    deploy_simulation,
    deploy_study,
    deployment_name,
)
from manyarms.flows.notices import conclude
from manyarms.flows.simulation_flow import SIMULATION
from manyarms.flows.study_flow import FLOW_NAME
from manyarms.tasks.publish.tracker import Tracker
from manyarms.tasks.study.settings import Study
from manyarms.tasks.workspace.folders import Workspace, is_held
from manyarms.tasks.workspace.journal import Deployed, changing
from manyarms.tasks.workspace.recovery import KILLED, close_in_prefect, every_page

UNDER_WAY = ["PENDING", "RUNNING", "CANCELLING"]
LOCK_PATIENCE = 3  # seconds; `manyarms status` holds a lock for a moment to test it


@contextmanager
def register(
    studies: dict[Path, Study],
    workspace: Workspace,
    dask: str | None,
    pool: str | None,
    port: int | None,
) -> Iterator[tuple[dict[str, Study], list[RunnerDeployment]]]:
    """Register the studies' deployments, and give the studies by those names, and the deployments.

    With no `port`, Prefect's server is a configured one, which other workspaces may share.
    """
    name_for = partial(deployment_name, workspace=workspace, is_shared=port is None)
    files = {name_for(FLOW_NAME, workspace.name_of(study)): path for path, study in studies.items()}
    named, paper = (
        {name: studies[path] for name, path in files.items()},
        name_for(SIMULATION, "paper"),
    )
    names = {name: workspace.name_of(study) for name, study in named.items()}
    place = Placement(
        workspace=workspace.root, dask=dask, studies=files, names={paper: SIMULATION} | names
    )
    os.environ.update(place.as_variables())
    deployments = [deploy_study(name, study, place, pool) for name, study in named.items()]
    rated = [name for name, study in named.items() if not study.is_vector]
    deployments += [deploy_amendment(name, place, pool) for name in rated]
    deployments.append(deploy_simulation(paper, place, pool))

    with ExitStack() as stack, get_client(sync_client=True) as client:
        for name, study in named.items():
            try:
                stack.enter_context(FileLock(workspace.serving(name), timeout=LOCK_PATIENCE))
            except Timeout:
                raise InputError(
                    'Another `manyarms serve` has "{}". Stop it first.', name
                ) from None
            with changing(workspace, names[name]) as entry:
                entry.deployed = Deployed(name=name, schedule=study.schedule, port=port)
                entry.notify_url_env = study.notify_url_env
        recover(workspace, Tracker(workspace))
        if pool is not None:
            template = ProcessWorker.get_default_base_job_template()
            with suppress(ObjectAlreadyExists):
                client.create_work_pool(
                    WorkPoolCreate(name=pool, type="process", base_job_template=template)
                )
        for each in deployments:
            identifier = each.apply()
            assert isinstance(identifier, UUID)
            client.resume_deployment(identifier)  # a stop pauses it, and that outlasts `apply`
            if pool is None:  # else a worker may be starting one at this moment
                _close_dead_runs(client, identifier, workspace, place.names[each.name])
        yield named, deployments


def _close_dead_runs(
    client: SyncPrefectClient, deployment: UUID, workspace: Workspace, study: str
) -> None:
    """Mark as crashed the runs that were killed before they could say so."""
    wanted = {"deployment_id": {"any_": [deployment]}, "state": {"type": {"any_": UNDER_WAY}}}
    read = partial(client.read_flow_runs, flow_run_filter=FlowRunFilter.model_validate(wanted))
    for run in every_page(read):
        if not is_held(workspace.active / str(run.id) / "lock"):
            close_in_prefect(run.id)
            conclude(workspace, study, str(run.id), "crashed", KILLED)
