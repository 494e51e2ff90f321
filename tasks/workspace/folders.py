"""The folder that holds all state."""

import errno
import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from tempfile import mkdtemp

from filelock import FileLock, Timeout

from manyarms.estimation.errors import InputError, public
from manyarms.tasks.study.settings import Study
from manyarms.tasks.workspace import migrations
from manyarms.tasks.workspace.digests import LENGTH

DRAFT_NAME = 8  # characters of its target's name that a draft keeps, as Windows limits paths to 260
PRIVATE = ("warehouse", "scratch")  # the folders that hold individual records


@dataclass(frozen=True)
class Workspace:
    """A workspace, and the folders in it."""

    root: Path

    @classmethod
    def open(cls, folder: str | Path) -> "Workspace":
        """Create a workspace's folders if need be, and make those that hold records private."""
        workspace = cls(Path(folder).expanduser().resolve())
        if set("?%") & set(str(workspace.root)):  # the stores are named by URLs
            raise InputError(
                "{} cannot be a workspace: its path holds ? or %. Choose another folder with "
                "--workspace.",
                public(workspace.root),
            )
        try:
            workspace.root.mkdir(parents=True, exist_ok=True)
            for private in (workspace.warehouse, workspace.scratch):
                private.mkdir(mode=0o700, exist_ok=True)
        except (FileExistsError, NotADirectoryError, PermissionError) as error:
            raise InputError(public(f"{folder} cannot be a workspace: {error.strerror}.")) from None
        # An administrator may have made those two, and they stay as they are. What is ours in them
        # is private, even if an earlier version made it.
        with suppress(OSError):
            for inner in (workspace.active, workspace.stages, workspace.servers):
                inner.mkdir(mode=0o700, exist_ok=True)
                _make_private(inner)
            for snapshot in workspace.warehouse.glob(f"{'[0-9a-f]' * LENGTH}*"):
                _make_private(snapshot)
        return workspace

    @property
    def warehouse(self) -> Path:
        """The private folder of snapshots."""
        return self.root / "warehouse"

    @property
    def runs(self) -> Path:
        """The folder of published runs."""
        return self.root / "runs"

    @property
    def scratch(self) -> Path:
        """The private folder of drafts, stages and locks."""
        return self.root / "scratch"

    @property
    def mlflow(self) -> Path:
        """The folder of MLflow's store."""
        return self.root / "mlflow_runs"

    @property
    def prefect(self) -> Path:
        """The folder of Prefect's database."""
        return self.root / ".prefect"

    @property
    def journal(self) -> Path:
        """The folder of what is remembered of each study between runs."""
        return self.root / "journal"

    @property
    def active(self) -> Path:
        """The folder in which each run that is going has its drafts."""
        return self.scratch / "active"

    @property
    def stages(self) -> Path:
        """The folder of saved stages, from which runs resume."""
        return self.scratch / "stages"

    @property
    def servers(self) -> Path:
        """The folder of the servers' logs, addresses and login."""
        return self.scratch / "servers"

    def serving(self, deployment: str) -> Path:
        """Give the lock that `manyarms serve` holds while it has this deployment."""
        return self.scratch / f"serving-{deployment}.lock"

    def name_of(self, study: Study) -> str:
        """Give the name of a study's folder of runs, its experiment and its deployment."""
        return migrations.study_folder(study, self.runs)

    def lock(self, purpose: str) -> FileLock:
        """Give the lock that processes take in turn for some purpose."""
        return FileLock(self.scratch / f"{purpose}.lock")


def is_held(lock: Path) -> bool:
    """Say whether a process holds a lock. The system lets it go however that process ends."""
    if not lock.exists():
        return False
    try:
        with FileLock(lock, blocking=False):
            return False
    except Timeout:
        return True


@contextmanager
def whole(target: Path, drafts: Path) -> Iterator[Path]:
    """Give a path to write a file or folder at, which becomes `target` only once it is complete.

    In the warehouse or the scratch space, only its owner can then read it.
    """
    for folder in (drafts, target.parent):
        folder.mkdir(parents=True, exist_ok=True)
    roots = [each.parent for each in (drafts, *drafts.parents) if each.name in PRIVATE][:1]
    is_private = any(target.is_relative_to(root / name) for root in roots for name in PRIVATE)
    with _draft(drafts, target, drafts) as draft:
        yield draft
        try:
            _rename(draft, target, is_private)
        except OSError as error:
            if error.errno != errno.EXDEV:
                raise
            with _draft(target.parent, target, drafts) as copy:  # on the target's own volume
                _copy(draft, copy)
                _rename(copy, target, is_private)


def draft_suffix(drafts: Path) -> str:
    """Give the ending that tells which run's folder of `drafts` a draft belongs to."""
    return f"{drafts.name[-6:]}.draft"


@contextmanager
def _draft(place: Path, target: Path, drafts: Path) -> Iterator[Path]:
    """Give a path in a hidden, private folder, whose name tells whose it was after a kill."""
    holder = Path(mkdtemp(draft_suffix(drafts), f".{target.name[:DRAFT_NAME]}.", place))
    try:
        yield holder / "draft"
    finally:
        shutil.rmtree(holder, ignore_errors=True)


def _rename(draft: Path, target: Path, is_private: bool) -> None:
    for path in [draft, *draft.rglob("*")]:
        if is_private:
            _make_private(path)
        if path.is_file():
            with path.open("rb+") as file:
                os.fsync(file.fileno())
    draft.replace(target)


def _copy(source: Path, target: Path) -> None:
    """Copy a file's or folder's contents only, since a network share may refuse times and modes."""
    if source.is_file():
        shutil.copyfile(source, target)
        return
    target.mkdir()
    for path in source.iterdir():
        _copy(path, target / path.name)


def _make_private(path: Path) -> None:
    if (mode := path.stat().st_mode) & 0o077:
        with suppress(PermissionError):  # a share whose own rules decide who may read it
            path.chmod(mode & 0o700)


def relative_path(path: Path, start: Path) -> str:
    """Write a path as seen from a folder, or in full if it is on another of Windows' drives."""
    try:
        return os.path.relpath(path, start)
    except ValueError:
        return str(path.resolve())
