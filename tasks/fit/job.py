"""One group's fit, whose stages are kept on disk so that tasks pass paths and runs can resume."""

import pickle
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import joblib

from manyarms.estimation.families.plain import Family
from manyarms.estimation.options import Options
from manyarms.tasks.ingest.warehouse import Snapshot
from manyarms.tasks.validate.rules import Group
from manyarms.tasks.workspace.digests import code_digest, digest_of
from manyarms.tasks.workspace.failures import RunError
from manyarms.tasks.workspace.folders import whole


@dataclass(frozen=True)
class Job:
    snapshot: Snapshot
    options: Options
    families: list[Family]  # chosen once, for all the groups
    by: list[str]
    group: Group
    fewest: int  # rows that a level or a component needs to be published
    stages: Path  # named by the snapshot, the options and the code
    drafts: Path
    code: str
    demo: str | None = None  # a simulated demo, whose truth is known

    @property
    def suffix(self) -> str:
        """What sets this job's tasks apart from other groups' by name."""
        return f" ({self.group})" if self.by else ""

    def load(self, stage: str) -> Any:
        """Arrays are mapped, not read, so tasks that run together share one copy."""
        try:
            return joblib.load(self._path(stage), mmap_mode="c")
        except (EOFError, ValueError, KeyError, IndexError, pickle.UnpicklingError):
            self._path(stage).unlink()
            raise RunError("A saved stage was damaged, and is now removed. Run again.") from None

    def keep(self, stage: str, compute: Callable[[], object]) -> bool:
        """Compute and save a stage. True if an earlier run had, and nothing was done."""
        if self.code != code_digest():
            raise RunError("This worker has other versions of manyarms or its libraries.")
        if self._path(stage).exists():
            return True
        value = compute()
        with whole(self._path(stage), self.drafts) as draft:
            joblib.dump(value, draft)
        return False

    def _path(self, stage: str) -> Path:
        return self.stages / f"{digest_of(self.by, self.group.labels, self.demo)}-{stage}"
