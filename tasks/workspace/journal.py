"""What the workspace remembers of each study between runs, whether or not they published."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import datetime
from typing import Literal

from pydantic import BaseModel

from manyarms.tasks.study.settings import Schedule
from manyarms.tasks.workspace.folders import Workspace, whole

Ending = Literal["running", "completed", "failed", "crashed", "cancelled"]


class LastRun(BaseModel):
    """A study's last run, and how it ended."""

    flow_run: str
    name: str
    started: datetime
    ending: Ending = "running"
    reason: str = ""  # with nothing copied from a record


class Deployed(BaseModel):
    """A study's deployment in Prefect: its name, its schedule, and the port of its server."""

    name: str
    schedule: Schedule | None
    port: int | None  # of the workspace's own Prefect server, unless one is configured


class JournalEntry(BaseModel):
    """All that the workspace remembers of one study."""

    last: LastRun | None = None
    deployed: Deployed | None = None
    notify_url_env: str | None = None
    snapshots: list[str] | None = None  # the most recently used last


def read_entry(workspace: Workspace, study: str) -> JournalEntry:
    """Read a study's entry, or give an empty one if it has none that can be read."""
    with suppress(OSError, ValueError):
        return JournalEntry.model_validate_json((workspace.journal / f"{study}.json").read_bytes())
    return JournalEntry()


@contextmanager
def changing(workspace: Workspace, study: str) -> Iterator[JournalEntry]:
    """Give a study's entry to be changed in the block, and save it afterwards, under a lock."""
    with workspace.lock("journal"):
        yield (entry := read_entry(workspace, study))
        with whole(workspace.journal / f"{study}.json", workspace.scratch) as draft:
            draft.write_text(entry.model_dump_json(indent=2), "utf-8")


def studies(workspace: Workspace) -> list[str]:
    """List the studies that have an entry or have published."""
    published = (path.parents[1].name for path in workspace.runs.glob("*/*/manifest.json"))
    return sorted({*published, *(path.stem for path in workspace.journal.glob("*.json"))})
