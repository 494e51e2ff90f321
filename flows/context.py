"""What surrounds every flow: recovery, tracking, its log, and somewhere to run its tasks."""

import logging
import re
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from importlib.util import find_spec
from pathlib import Path
from uuid import UUID

from prefect import get_client, get_run_logger
from prefect.artifacts import create_link_artifact, create_markdown_artifact
from prefect.runtime import deployment, flow_run
from prefect.settings import get_current_settings
from prefect.task_runners import TaskRunner, ThreadPoolTaskRunner

from manyarms.estimation.errors import InputError
from manyarms.flows.hosting.backlog import drop_backlog
from manyarms.flows.hosting.outage import Abandoned, prefect_answers, prefect_server
from manyarms.flows.notices import conclude
from manyarms.tasks.publish.run_logging import finish, log_missed_runs
from manyarms.tasks.publish.store import without_login
from manyarms.tasks.publish.tracker import Tracker
from manyarms.tasks.study.settings import Study
from manyarms.tasks.workspace.failures import STOPPED, RunError, confidential
from manyarms.tasks.workspace.folders import Workspace
from manyarms.tasks.workspace.journal import LastRun, changing
from manyarms.tasks.workspace.recovery import KILLED, Run, alive, close_killed_runs, leave_open

# Such as Prefect's server gives, "brave-otter", or its two UIs: "Sleek-Otter" and "mu4-vega".
MADE_UP_NAME = re.compile(
    r"[a-z]+-[a-z]+"
    r"|(Awesome|Ergonomic|Fantastic|Generic|Gorgeous|Handcrafted|Handmade|Incredible|Intelligent"
    r"|Licensed|Practical|Refined|Rustic|Sleek|Small|Tasty|Unbranded)-[A-Z].{0,5}"
    r"|(alpha|beta|gamma|delta|epsilon|zeta|eta|theta|iota|kappa|lambda|mu|nu|xi|omicron|pi|rho"
    r"|sigma|tau|upsilon|phi|chi|psi|omega)\d*-[a-z-]+"
)

log = logging.getLogger(__name__)


@contextmanager
def tracked(
    workspace: Workspace, study: str, name: str, settings: Study | None = None
) -> Iterator[tuple[Run, Tracker]]:
    """Open an MLflow run that is linked with this flow run, and ends as the block does."""
    with (
        _concluded(workspace, study),
        confidential(settings.names if settings else []),
        alive(workspace, str(flow_run.id), study) as run,
        _logged_to_prefect(),
    ):
        tracker = Tracker(workspace)
        if killed := recover(workspace, tracker):
            log.info("Earlier runs that were killed, and are now marked so: %d", killed)
        with changing(workspace, study) as entry:
            entry.last = LastRun(flow_run=run.flow_run, name=run.name, started=run.started)
        address = without_login(get_current_settings().ui_url or "")
        link = address and f"{address}/runs/flow-run/{run.flow_run}"
        tracker.start((settings and settings.experiment) or study, name, run, link)
        try:
            with confidential():
                if missed := log_missed_runs(tracker):
                    log.info("Earlier runs that MLflow had missed, and now has: %d", missed)
                name_run(tracker, name)
                if tracker.run_id is not None:
                    create_link_artifact(tracker.link, "Open this run in MLflow", "mlflow-run")
                yield run, tracker
        except BaseException as error:
            finish(tracker, str(error) if isinstance(error, Exception) else STOPPED)
            raise
        finish(tracker)
        if tracker.faults:
            raise RunError(
                f"{tracker.faults[0]} The results are kept in {workspace.runs}, and the next run "
                "hands them to MLflow."
            )


@contextmanager
def _concluded(workspace: Workspace, study: str) -> Iterator[None]:
    """Record how the block ends.

    A failure is left to the flow's hooks, unless Prefect is down and so cannot call them.
    """
    identifier, down = str(flow_run.id), f"{prefect_server()} stopped answering."
    try:
        yield
    except BaseException as error:
        if prefect_answers():
            raise
        log.warning("Warning: %s", down)
        ending = error
    else:
        if prefect_answers():
            conclude(workspace, study, identifier, "completed", "")
            return
        ending = RunError(f"{down} The results are kept in {workspace.runs}.")
    reason = str(ending) if isinstance(ending, Exception) else STOPPED
    with suppress(OSError):
        conclude(workspace, study, identifier, "failed", reason)
        leave_open(workspace, identifier, reason)
    drop_backlog()
    raise Abandoned(ending) from None


def recover(workspace: Workspace, tracker: Tracker) -> int:
    """Close the records of runs that were killed, and say how many there were."""
    killed = close_killed_runs(workspace, tracker.close_killed)
    for identifier, study in killed.items():
        if study:
            conclude(workspace, study, identifier, "crashed", KILLED)
    return len(killed)


def name_run(tracker: Tracker, name: str) -> None:
    """Give the run one name in both UIs. A name that someone typed in Prefect's form is kept."""
    if not prefect_answers():
        tracker.rename(name)
        return
    given = str(flow_run.name)
    if deployment.id and not flow_run.parent_flow_run_id and not MADE_UP_NAME.fullmatch(given):
        name = given
    tracker.rename(name)
    with get_client(sync_client=True) as client:
        client.update_flow_run(UUID(flow_run.id), name=name[:200])


def attach_summary(markdown: str) -> None:
    """Show the summary on the flow run's page in Prefect."""
    if prefect_answers():
        create_markdown_artifact(markdown, "summary")


def page_log() -> logging.Logger | logging.LoggerAdapter:
    """Give this flow run's logger, even inside a caller's task."""
    return get_run_logger(flow_run_id=flow_run.id, task_run_id=None)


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


def task_runner(
    dask: str | None, threads: int, run: Run | None = None
) -> AbstractContextManager[TaskRunner]:
    """Make what runs the tasks: threads, or Dask. With a `run`, its tasks use the workspace."""
    if dask is None:
        return ThreadPoolTaskRunner(max_workers=threads)
    _need_dask()
    from manyarms.flows.hosting.cluster import dask_runner

    return dask_runner(dask, _shared_folders(run) if run else [])


def check_cluster(dask: str | None, run: Run) -> None:
    """Check that a Dask cluster can do the work, before the long loading of the records."""
    if dask is not None:
        _need_dask()
    if dask is not None and dask != "local":
        from manyarms.flows.hosting.cluster import connected

        with connected(dask, _shared_folders(run)) as cluster:
            cluster.check()


def _shared_folders(run: Run) -> list[Path]:
    return [run.workspace.warehouse, run.drafts]


def _need_dask() -> None:
    if find_spec("distributed") is None:
        raise InputError('--dask needs Dask. Install it: pip install "dask[distributed]"')
