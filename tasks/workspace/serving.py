"""How a running `manyarms serve` tells the workspace's other commands of its servers."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from uuid import uuid4

from filelock import FileLock
from pydantic import BaseModel

from manyarms.tasks.workspace.folders import Workspace, is_held, whole


class Served(BaseModel):
    """The addresses of a running `manyarms serve`, and its login."""

    prefect: str | None  # the address of its own server, unless one is configured
    login: str | None  # USER:PASSWORD, which is why this is kept in the scratch space
    mlflow: str


@contextmanager
def announced(workspace: Workspace, servers: Served) -> Iterator[None]:
    """Tell the workspace's other commands of the servers, for the length of the block."""
    notice = workspace.servers / f"{uuid4().hex}.json"
    try:
        with FileLock(notice.with_suffix(".lock")):
            with whole(notice, workspace.servers) as draft:
                draft.write_text(servers.model_dump_json(), "utf-8")
            yield
    finally:
        for path in workspace.servers.glob(f"{notice.stem}.*"):
            path.unlink(missing_ok=True)


def served(workspace: Workspace) -> list[Served]:
    """List the servers that are running, and remove the notice of any that was killed."""
    found = []
    for notice in sorted(workspace.servers.glob("*.json")):
        with suppress(OSError, ValueError):
            if is_held(notice.with_suffix(".lock")):
                found.append(Served.model_validate_json(notice.read_bytes()))
            else:
                notice.unlink()
    return found
