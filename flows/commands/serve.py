"""`manyarms serve`: both UIs, the deployments and their schedules."""

import asyncio
import logging
import os
import threading
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING

from manyarms.estimation.errors import InputError
from manyarms.flows.hosting.environment import enter
from manyarms.flows.hosting.servers import check_port, mlflow_ui, prefect_api
from manyarms.tasks.publish import store
from manyarms.tasks.study.settings import load_study

if TYPE_CHECKING:
    from prefect.deployments.runner import RunnerDeployment

POLL_SECONDS = 3

log = logging.getLogger(__name__)


def serve_studies(
    paths: Sequence[Path], folder: str, ports: tuple[int, int], dask: str | None, pool: str | None
) -> None:
    studies = {path.resolve(): load_study(path) for path in paths}
    if len({study.slug for study in studies.values()}) < len(studies):
        raise InputError("Two of the studies have the same name. Set name in one of their files.")
    workspace = enter(folder)
    _check_ports(*ports)

    log.info("Starting")
    with (
        mlflow_ui(workspace, ports[1]) as wait_for_mlflow,
        prefect_api(workspace, ports[0]) as prefect_ui,
    ):
        from manyarms.flows.deployments import Placement, deploy_simulation, deploy_study
        from manyarms.tasks.publish.tracker import Tracker
        from manyarms.tasks.workspace.recovery import close_killed_runs

        files = {study.slug: path for path, study in studies.items()}
        place = Placement(workspace=workspace.root, dask=dask, studies=files)
        os.environ.update(place.as_variables())
        deployments = [deploy_study(study, place, pool) for study in studies.values()]
        deployments.append(deploy_simulation(place, pool))
        tracker = Tracker(workspace)
        close_killed_runs(workspace, tracker.close_killed)
        wait_for_mlflow()
        lines = [
            f"Prefect: {prefect_ui}",
            f"MLflow:  {store.mlflow_page('experiments')}",
        ]
        for study in studies.values():
            when = study.schedule and f'at "{study.schedule.cron}" ({study.schedule.timezone})'
            lines.append(f"{study.slug} runs {f'{when} and ' if when else ''}on request.")
        ready = "\n".join([*lines, "Press Ctrl-C to stop."])
        with suppress(KeyboardInterrupt):
            if pool is None:
                _run_here(deployments, ready)
            else:
                _leave_to_workers(deployments, pool, ready)
        close_killed_runs(workspace, tracker.close_killed)
    log.info("Stopped.")


def _check_ports(prefect_port: int, mlflow_port: int) -> None:
    from prefect.settings import get_current_settings

    if prefect_port == mlflow_port:
        raise InputError("Prefect and MLflow need different ports.")
    if not get_current_settings().api.url:
        check_port(prefect_port, "--prefect-port")
    if not store.is_remote():
        check_port(mlflow_port, "--mlflow-port")


def _run_here(deployments: Sequence["RunnerDeployment"], ready: str) -> None:
    """Each run is a process of its own. Stopping pauses the schedules until the next start."""
    from prefect.runner import Runner

    runner = Runner(name="manyarms", query_seconds=POLL_SECONDS, prefetch_seconds=POLL_SECONDS)
    for each in deployments:
        runner.add_deployment(each)
    print(ready, flush=True)
    asyncio.run(runner.start(webserver=False))


def _leave_to_workers(deployments: Sequence["RunnerDeployment"], pool: str, ready: str) -> None:
    from prefect import get_client
    from prefect.client.schemas.actions import WorkPoolCreate
    from prefect.exceptions import ObjectAlreadyExists
    from prefect.workers.process import ProcessWorker

    template = ProcessWorker.get_default_base_job_template()
    with get_client(sync_client=True) as client, suppress(ObjectAlreadyExists):
        client.create_work_pool(
            WorkPoolCreate(name=pool, type="process", base_job_template=template)
        )
    for each in deployments:
        each.apply()
    print(f"Runs wait for a worker: prefect worker start --pool {pool}\n{ready}", flush=True)
    threading.Event().wait()
