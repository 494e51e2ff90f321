"""Know which runs are alive, close the records of those that were killed, and clear their space.

A live run holds a file lock, which the operating system lets go however the run ends.
"""

import shutil
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path
from uuid import UUID

from filelock import FileLock, Timeout
from prefect import get_client
from prefect.client.schemas.filters import FlowRunFilter, FlowRunFilterId
from prefect.exceptions import ObjectNotFound
from prefect.states import Crashed

from manyarms.tasks.workspace.folders import Workspace

KEPT_STAGES = 3  # sets of stages, besides those that live runs are using
KILLED = "The run was killed before it finished."


@dataclass(frozen=True)
class Run:
    workspace: Workspace
    flow_run: str  # Prefect's id
    started: datetime

    @property
    def name(self) -> str:
        return f"{self.started:%Y%m%d-%H%M%S}-{self.flow_run[-6:]}"

    @property
    def drafts(self) -> Path:
        return self.workspace.scratch / "active" / self.flow_run

    def claim_stages(self, key: str) -> Path:
        """The folder for this run's stages. Making room for it removes the least recent others."""
        folder = self.workspace.scratch / "stages" / key
        with self.workspace.lock("runs"):
            folder.mkdir(parents=True, exist_ok=True)
            folder.touch()
            (self.drafts / f"{key}.claim").touch()
            claimed = {claim.stem for claim in self.drafts.parent.glob("*/*.claim")}
            others = [each for each in folder.parent.iterdir() if each.name not in claimed]
            for old in sorted(others, key=lambda each: -each.stat().st_mtime)[KEPT_STAGES:]:
                shutil.rmtree(old, ignore_errors=True)
        return folder


@contextmanager
def alive(workspace: Workspace, flow_run: str) -> Iterator[Run]:
    run = Run(workspace, flow_run, datetime.now(UTC))
    with workspace.lock("runs"):
        run.drafts.mkdir(parents=True, exist_ok=True)
        lock = FileLock(run.drafts / "lock")
        lock.acquire()
    try:
        yield run
    finally:
        with workspace.lock("runs"):
            lock.release()
            shutil.rmtree(run.drafts, ignore_errors=True)


def close_killed_runs(workspace: Workspace, close_in_mlflow: Callable[[str], bool]) -> int:
    """If MLflow cannot be told now, the run is left for a later one to close."""
    with workspace.lock("runs"):
        killed = [each for each in workspace.scratch.glob("active/*/") if not _is_alive(each)]
        for folder in killed:
            _close_in_prefect(UUID(folder.name))
            closed = close_in_mlflow(folder.name)
            shutil.rmtree(folder, ignore_errors=True)
            if not closed:
                folder.mkdir(exist_ok=True)
    return len(killed)


def _is_alive(folder: Path) -> bool:
    try:
        with FileLock(folder / "lock", blocking=False):
            return False
    except Timeout:
        return True


def _close_in_prefect(flow_run: UUID) -> None:
    with get_client(sync_client=True) as client, suppress(ObjectNotFound):
        state = client.read_flow_run(flow_run).state
        if state is not None and not state.is_final():
            client.set_flow_run_state(flow_run, Crashed(message=KILLED), force=True)
        its_own = FlowRunFilter(id=FlowRunFilterId(any_=[flow_run]))
        for each in client.read_task_runs(flow_run_filter=its_own):
            if each.state is not None and not each.state.is_final():
                client.set_task_run_state(each.id, Crashed(message=KILLED), force=True)
