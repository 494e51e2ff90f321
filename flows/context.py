"""What surrounds every flow: recovery, tracking, and somewhere to run its tasks."""

import logging
import os
from collections.abc import Iterator
from contextlib import contextmanager

from prefect.artifacts import create_link_artifact
from prefect.runtime import flow_run
from prefect.settings import get_current_settings
from prefect.task_runners import TaskRunner, ThreadPoolTaskRunner

from manyarms.estimation.errors import InputError
from manyarms.flows.hosting.environment import HOST
from manyarms.tasks.publish.tracker import Tracker
from manyarms.tasks.workspace.failures import RunError, confidential
from manyarms.tasks.workspace.folders import Workspace
from manyarms.tasks.workspace.recovery import Run, alive, close_killed_runs

log = logging.getLogger(__name__)


@contextmanager
def tracked(workspace: Workspace, experiment: str, name: str) -> Iterator[tuple[Run, Tracker]]:
    """An MLflow run, linked both ways with this flow run, that ends as the block does."""
    with confidential(), alive(workspace, str(flow_run.id)) as run:
        tracker = Tracker(workspace)
        if killed := close_killed_runs(workspace, tracker.close_killed):
            log.info("Earlier runs that were killed, and are now marked so: %d", killed)
        here = f"{get_current_settings().ui_url}/runs/flow-run/{run.flow_run}"
        tracker.start(experiment, name, run, here)
        try:
            with confidential():
                if tracker.run_id is not None:
                    create_link_artifact(tracker.link, "Open this run in MLflow", "mlflow-run")
                yield run, tracker
        except BaseException as error:
            tracker.finish(str(error) if isinstance(error, Exception) else "The run was stopped.")
            raise
        tracker.finish()
        if tracker.faults:
            raise RunError(f"{tracker.faults[0]} The results are kept in {workspace.runs}.")


def task_runner(dask: str | None, threads: int) -> TaskRunner:
    return ThreadPoolTaskRunner(max_workers=threads) if dask is None else _on_dask(dask)


def _on_dask(address: str) -> TaskRunner:
    try:
        from prefect_dask import DaskTaskRunner
    except ImportError:
        raise InputError(
            "--dask needs prefect-dask. Install it: pip install prefect-dask"
        ) from None
    if address != "local":
        return DaskTaskRunner(address=address)
    cluster = {
        "n_workers": os.cpu_count() or 1,
        "threads_per_worker": 1,
        "host": HOST,
        "dashboard_address": f"{HOST}:0",
        "scheduler_kwargs": {"dashboard": False},
        "memory_limit": 0,  # the stages check memory themselves
        "silence_logs": logging.CRITICAL,
    }
    return DaskTaskRunner(cluster_kwargs=cluster)
