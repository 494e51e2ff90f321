"""`manyarms serve`: both UIs, the deployments and their schedules."""

import asyncio
import logging
import threading
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import TYPE_CHECKING

from manyarms.estimation.errors import InputError
from manyarms.flows.hosting.environment import enter
from manyarms.flows.hosting.login import chosen_login
from manyarms.flows.hosting.servers import check_port, mlflow_ui, prefect_api
from manyarms.tasks.publish import store
from manyarms.tasks.study.settings import load_study
from manyarms.tasks.workspace.serving import Served, announced

if TYPE_CHECKING:
    from prefect.deployments.runner import RunnerDeployment

POLL_SECONDS = 3

log = logging.getLogger(__name__)


def serve_studies(
    paths: Sequence[Path],
    folder: str,
    ports: tuple[int, int],
    dask: str | None,
    pool: str | None,
    asks_login: bool,
) -> None:
    """Run the servers and the studies' deployments until the process is told to stop."""
    studies = {path.resolve(): load_study(path) for path in paths}
    if len({study.slug for study in studies.values()}) < len(studies):
        raise InputError("Two of the studies have the same name. Set name in one of their files.")
    workspace = enter(folder)
    login, login_place = chosen_login(workspace) if asks_login else (None, "")
    _check_ports(*ports)

    from prefect.settings import get_current_settings

    is_shared = bool(get_current_settings().api.url)
    log.info("Starting")
    with ExitStack() as stack:
        wait_for_mlflow = stack.enter_context(mlflow_ui(workspace, ports[1], login))
        prefect_ui = stack.enter_context(prefect_api(workspace, ports[0], login=login))
        from manyarms.flows.context import recover
        from manyarms.flows.registration import register
        from manyarms.tasks.findings.rendering import printable
        from manyarms.tasks.publish.tracker import Tracker

        port = None if is_shared else ports[0]
        named, deployments = stack.enter_context(register(studies, workspace, dask, pool, port))
        wait_for_mlflow()
        servers = _servers(None if is_shared else prefect_ui)
        stack.enter_context(announced(workspace, servers))
        experiments = [each.experiment or workspace.name_of(each) for each in named.values()]
        pages = Tracker(workspace).pages(experiments)
        lines = [f"Prefect: {prefect_ui}"]
        lines += [f"MLflow:  {page}  ({printable(name)})" for name, page in pages.items()] or [
            f"MLflow:  {store.mlflow_page('experiments')}"
        ]
        if not (is_shared and store.is_remote()):
            anyone = "none, so any user of this machine can get in"
            lines.append(f"Login:   {f'USER:PASSWORD is in {login_place}' if login else anyone}")
        for name, study in named.items():
            when = study.schedule and f'at "{study.schedule.cron}" ({study.schedule.timezone})'
            lines.append(f"{name} runs {f'{when} and ' if when else ''}on request.")
        ready = "\n".join([*lines, "Press Ctrl-C to stop."])
        with suppress(KeyboardInterrupt):
            if pool is None:
                _run_here(deployments, ready)
            else:
                print(f"Runs wait for a worker: prefect worker start --pool {pool}")
                print(ready, flush=True)
                threading.Event().wait()
        recover(workspace, Tracker(workspace))
    log.info("Stopped.")


def _servers(prefect: str | None) -> Served:
    from prefect.settings import get_current_settings

    secret = get_current_settings().api.auth_string
    login = secret.get_secret_value() if secret and prefect else None
    return Served(prefect=prefect, login=login, mlflow=store.mlflow_ui())


def _check_ports(prefect_port: int, mlflow_port: int) -> None:
    from prefect.settings import get_current_settings

    if prefect_port == mlflow_port:
        raise InputError("Prefect and MLflow need different ports.")
    if not get_current_settings().api.url:
        check_port(prefect_port, "--prefect-port")
    if not store.is_remote():
        check_port(mlflow_port, "--mlflow-port")


def _run_here(deployments: Sequence["RunnerDeployment"], ready: str) -> None:
    """Start the deployments' runs on this machine, each as a process of its own.

    Stopping pauses the schedules until the next start.
    """
    from prefect.runner import Runner

    runner = Runner(name="manyarms", query_seconds=POLL_SECONDS, prefetch_seconds=POLL_SECONDS)
    for each in deployments:
        runner.add_deployment(each)
    print(ready, flush=True)
    asyncio.run(runner.start(webserver=False))
