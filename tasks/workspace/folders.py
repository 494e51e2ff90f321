"""The folder that holds all state."""

import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from uuid import uuid4

from filelock import FileLock, Timeout

from manyarms.estimation.errors import InputError
from manyarms.tasks.study.settings import Study


@dataclass(frozen=True)
class Workspace:
    root: Path

    @classmethod
    def open(cls, folder: str | Path) -> "Workspace":
        workspace = cls(Path(folder).expanduser().resolve())
        if set("?%") & set(str(workspace.root)):  # the stores are named by URLs
            raise InputError(
                f"{workspace.root} cannot be a workspace: its path holds ? or %. Choose another "
                "folder with --workspace."
            )
        try:
            workspace.root.mkdir(parents=True, exist_ok=True)
            for private in (workspace.warehouse, workspace.scratch):
                private.mkdir(mode=0o700, exist_ok=True)  # individual records
        except (FileExistsError, NotADirectoryError, PermissionError) as error:
            raise InputError(f"{folder} cannot be a workspace: {error.strerror}.") from None
        return workspace

    @property
    def warehouse(self) -> Path:
        return self.root / "warehouse"

    @property
    def runs(self) -> Path:
        return self.root / "runs"

    @property
    def scratch(self) -> Path:
        return self.root / "scratch"

    @property
    def mlflow(self) -> Path:
        return self.root / "mlflow_runs"

    @property
    def prefect(self) -> Path:
        return self.root / ".prefect"

    @property
    def journal(self) -> Path:
        return self.root / "journal"

    @property
    def active(self) -> Path:
        return self.scratch / "active"

    def serving(self, deployment: str) -> Path:
        """The lock that `manyarms serve` holds while it has this deployment."""
        return self.scratch / f"serving-{deployment}.lock"

    def name_of(self, study: Study) -> str:
        """What names the study's folder of runs, its experiment and its deployment."""
        return study.earlier_slug if (self.runs / study.earlier_slug).is_dir() else study.slug

    def lock(self, purpose: str) -> FileLock:
        return FileLock(self.scratch / f"{purpose}.lock")


def is_held(lock: Path) -> bool:
    """The operating system lets a lock go however its process ends."""
    if not lock.exists():
        return False
    try:
        with FileLock(lock, blocking=False):
            return False
    except Timeout:
        return True


@contextmanager
def whole(target: Path, drafts: Path) -> Iterator[Path]:
    """A path to write a file or folder at. It becomes `target` only once it is complete."""
    draft = drafts / f"{uuid4().hex}.draft"
    for folder in (drafts, target.parent):
        folder.mkdir(parents=True, exist_ok=True)
    try:
        yield draft
        for path in draft.iterdir() if draft.is_dir() else [draft]:
            with path.open("rb+") as file:
                os.fsync(file.fileno())
        draft.replace(target)
    finally:
        shutil.rmtree(draft, ignore_errors=True)
        draft.unlink(missing_ok=True)
