"""What surrounds every flow: recovery, tracking, its log, and somewhere to run its tasks."""

import logging
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from uuid import UUID

from prefect import get_client
from prefect.artifacts import create_link_artifact
from prefect.context import FlowRunContext
from prefect.logging.loggers import flow_run_logger
from prefect.runtime import deployment, flow_run
from prefect.settings import get_current_settings
from prefect.task_runners import TaskRunner, ThreadPoolTaskRunner

from manyarms.estimation.errors import InputError
from manyarms.flows.hosting.environment import HOST
from manyarms.flows.notices import conclude
from manyarms.tasks.publish.tracker import Tracker
from manyarms.tasks.workspace.failures import RunError, confidential
from manyarms.tasks.workspace.folders import Workspace
from manyarms.tasks.workspace.journal import LastRun, changing
from manyarms.tasks.workspace.recovery import KILLED, Run, alive, close_killed_runs

MADE_UP_NAME = re.compile(r"[a-z]+(\d*-[a-z]+){1,2}")  # such as Prefect gives: "brave-otter"

log = logging.getLogger(__name__)


@contextmanager
def tracked(workspace: Workspace, study: str, name: str) -> Iterator[tuple[Run, Tracker]]:
    """An MLflow run, linked both ways with this flow run, that ends as the block does."""
    with confidential(), alive(workspace, str(flow_run.id), study) as run, _logged_to_prefect():
        tracker = Tracker(workspace)
        if killed := recover(workspace, tracker):
            log.info("Earlier runs that were killed, and are now marked so: %d", killed)
        with changing(workspace, study) as entry:
            entry.last = LastRun(flow_run=run.flow_run, name=run.name, started=run.started)
        address = get_current_settings().ui_url
        tracker.start(study, name, run, address and f"{address}/runs/flow-run/{run.flow_run}")
        try:
            with confidential():
                name_run(tracker, name)
                if tracker.run_id is not None:
                    create_link_artifact(tracker.link, "Open this run in MLflow", "mlflow-run")
                yield run, tracker
        except BaseException as error:
            tracker.finish(str(error) if isinstance(error, Exception) else "The run was stopped.")
            raise
        tracker.finish()
        if tracker.faults:
            raise RunError(f"{tracker.faults[0]} The results are kept in {workspace.runs}.")
        conclude(workspace, study, run.flow_run, "completed", "")


def recover(workspace: Workspace, tracker: Tracker) -> int:
    """Close the records of runs that were killed, and say how many there were."""
    killed = close_killed_runs(workspace, tracker.close_killed)
    for identifier, study in killed.items():
        if study:
            conclude(workspace, study, identifier, "crashed", KILLED)
    return len(killed)


def name_run(tracker: Tracker, name: str) -> None:
    """One name in both UIs. A name that someone typed in Prefect's form is kept."""
    given = str(flow_run.name)
    if deployment.id and not flow_run.parent_flow_run_id and not MADE_UP_NAME.fullmatch(given):
        name = given
    tracker.rename(name)
    with get_client(sync_client=True) as client:
        client.update_flow_run(UUID(flow_run.id), name=name[:200])


def page_log() -> logging.LoggerAdapter:
    """This flow run's log. Inside a caller's task, `get_run_logger` would give the task's."""
    context = FlowRunContext.get()
    assert context is not None and context.flow_run is not None
    return flow_run_logger(context.flow_run, context.flow)


@contextmanager
def _logged_to_prefect() -> Iterator[None]:
    """Copy this run's progress to its page in the Prefect UI."""
    ours, page, identifier = logging.getLogger("manyarms"), page_log(), flow_run.id

    class ToPrefect(logging.Handler):
        def emit(self, record: logging.LogRecord) -> None:
            if flow_run.id == identifier:  # and not another run in this process
                page.log(record.levelno, "%s", record.getMessage())

    ours.addHandler(handler := ToPrefect())
    before = ours.level
    ours.setLevel(min(ours.getEffectiveLevel(), logging.INFO))
    try:
        yield
    finally:
        ours.removeHandler(handler)
        if not any(type(each).__name__ == ToPrefect.__name__ for each in ours.handlers):
            ours.setLevel(before)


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
