"""Remember the runs that MLflow missed, until a later run can log their folders again."""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from pydantic import BaseModel

from manyarms.tasks.publish import store
from manyarms.tasks.workspace.digests import digest_of
from manyarms.tasks.workspace.folders import Workspace, whole


class UnloggedRun(BaseModel):
    """What MLflow must be told of a run, besides what its folder holds."""

    study: str = ""
    folder: str = ""  # the run's, among the study's
    experiment: str = ""
    run_id: str | None = None
    name: str = ""
    tags: dict[str, str] = {}
    parameters: dict[str, str] = {}
    failure: str | None = None
    tries: int = 0  # by runs that did reach MLflow


def remember(workspace: Workspace, entry: UnloggedRun) -> None:
    """Note that MLflow missed a run. A full disk may be why, and then nothing can be noted."""
    with (
        suppress(OSError),
        whole(_folder(workspace) / f"{entry.folder}.json", workspace.scratch) as draft,
    ):
        draft.write_text(entry.model_dump_json(), "utf-8")


def forget(workspace: Workspace, entry: UnloggedRun) -> None:
    """Delete the note of a run."""
    (_folder(workspace) / f"{entry.folder}.json").unlink(missing_ok=True)


def remembered(workspace: Workspace) -> Iterator[UnloggedRun]:
    """Give the runs that this MLflow server missed, oldest first."""
    for path in sorted(_folder(workspace).glob("*.json")):
        with suppress(OSError, ValueError):
            yield UnloggedRun.model_validate_json(path.read_bytes())


def _folder(workspace: Workspace) -> Path:
    """Give the folder of the runs that this server missed.

    Each server has its own, as results must not go to another than they were meant for.
    """
    server = store.without_login(store.configured_uri() or "")
    return workspace.journal / "arrears" / digest_of(server)[:12]
