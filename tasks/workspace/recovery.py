"""Know which runs are alive, close the records of those that were killed, and clear their space.

A live run holds a file lock, which the operating system lets go however the run ends.
"""

import shutil
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from datetime import UTC, datetime
from functools import partial
from pathlib import Path
from typing import Any
from uuid import UUID

from filelock import FileLock
from prefect import get_client
from prefect.client.schemas.filters import FlowRunFilter, FlowRunFilterId
from prefect.exceptions import ObjectNotFound
from prefect.states import Crashed

from manyarms.tasks.workspace.folders import Workspace, draft_suffix, is_held

KEPT_STAGES = 3  # sets of stages, besides those that live runs are using
KILLED = "The run was killed before it finished."


@dataclass(frozen=True)
class Run:
    """A run that is going, and the space in the workspace that it uses."""

    workspace: Workspace
    flow_run: str  # Prefect's id
    started: datetime
    study: str = ""

    @property
    def name(self) -> str:
        """The run's name, from when it started and the end of its id in Prefect."""
        return f"{self.started:%Y%m%d-%H%M%S}-{self.flow_run[-6:]}"

    @property
    def drafts(self) -> Path:
        """The private folder of its unfinished files."""
        return self.workspace.active / self.flow_run

    def claim(self, name: str) -> None:
        """Keep the snapshot or the stages of this name from being removed while the run lives."""
        with self.workspace.lock("runs"):
            (self.drafts / f"{name}.claim").touch()

    def claim_stages(self, key: str) -> Path:
        """Claim a folder for this run's stages, and remove the least recent others to make room."""
        folder = self.workspace.stages / key
        self.claim(key)
        with self.workspace.lock("runs"):
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            (folder / f"{self.study}.study").touch()  # for a purge
            folder.touch()
            in_use = claimed(self.workspace)
            others = [each for each in folder.parent.iterdir() if each.name not in in_use]
            for old in sorted(others, key=lambda each: -each.stat().st_mtime)[KEPT_STAGES:]:
                shutil.rmtree(old, ignore_errors=True)
        return folder


def claimed(workspace: Workspace) -> set[str]:
    """Give the snapshots and stages that live runs are using."""
    claims = workspace.active.glob("*/*.claim")
    return {claim.stem for claim in claims if is_held(claim.with_name("lock"))}


@contextmanager
def alive(workspace: Workspace, flow_run: str, study: str = "") -> Iterator[Run]:
    """Register a run as alive for the length of the block, and then remove its drafts."""
    run = Run(workspace, flow_run, datetime.now(UTC), study)
    with workspace.lock("runs"):
        run.drafts.mkdir(mode=0o700, parents=True, exist_ok=True)
        (run.drafts / "study").write_text(study, "utf-8")
        lock = FileLock(run.drafts / "lock")
        lock.acquire()
    try:
        yield run
    finally:
        with workspace.lock("runs"):
            lock.release()
            shutil.rmtree(run.drafts, ignore_errors=True)


def study_of(run: Path) -> str:
    """Give the study that a folder of drafts belongs to, unless its run has been concluded."""
    return named.read_text("utf-8") if (named := run / "study").exists() else ""


def remove_drafts(workspace: Workspace, run: Path, keep: str = "") -> None:
    """Remove a dead run's drafts, with any that it was copying to another volume."""
    for place in (workspace.warehouse, *workspace.runs.glob("*/"), *workspace.stages.glob("*/")):
        for draft in place.glob(f".*{draft_suffix(run)}"):
            shutil.rmtree(draft, ignore_errors=True)
    for path in run.iterdir():
        if path.is_dir():
            shutil.rmtree(path, ignore_errors=True)
        elif path.name not in (keep, "reason"):
            path.unlink(missing_ok=True)


def leave_open(workspace: Workspace, flow_run: str, reason: str) -> None:
    """Leave a run for a later one to close in Prefect, which cannot be told now how it ended."""
    with workspace.lock("runs"):
        (workspace.active / flow_run).mkdir(exist_ok=True)
        (workspace.active / flow_run / "reason").write_text(reason, "utf-8")


def close_killed_runs(
    workspace: Workspace, close_in_mlflow: Callable[[str], bool]
) -> dict[str, str]:
    """Close the records of the runs that were killed, and give the study of each that is new.

    If MLflow cannot be told now, the run is left for a later one to close.
    """
    killed = {}
    with workspace.lock("runs"):
        for folder in workspace.active.glob("*/"):
            if not is_held(folder / "lock"):
                if (reason := folder / "reason").exists():
                    close_in_prefect(UUID(folder.name), reason.read_text("utf-8"))
                    shutil.rmtree(folder, ignore_errors=True)
                    continue
                killed[folder.name] = study_of(folder)
                close_in_prefect(UUID(folder.name))
                remove_drafts(workspace, folder)
                if close_in_mlflow(folder.name):
                    shutil.rmtree(folder, ignore_errors=True)
    return killed


def close_in_prefect(flow_run: UUID, reason: str = KILLED) -> None:
    """Mark a flow run and its unfinished tasks as crashed."""
    with get_client(sync_client=True) as client, suppress(ObjectNotFound):
        state = client.read_flow_run(flow_run).state
        if state is not None and not state.is_final():
            client.set_flow_run_state(flow_run, Crashed(message=reason), force=True)
        its_own = FlowRunFilter(id=FlowRunFilterId(any_=[flow_run]))
        for each in every_page(partial(client.read_task_runs, flow_run_filter=its_own)):
            if each.state is not None and not each.state.is_final():
                client.set_task_run_state(each.id, Crashed(message=reason), force=True)


def every_page(read: Callable[..., list[Any]]) -> list[Any]:
    """Read all of a list from Prefect, which answers a page at a time."""
    found: list[Any] = []
    while page := read(offset=len(found), sort="ID_DESC"):
        found += page
    return found
