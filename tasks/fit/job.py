"""One part's fit, whose stages are saved, unless `Held`, so that runs can resume."""

import os
import pickle
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import joblib

from manyarms.estimation.screening.planning import PlannedPart
from manyarms.estimation.stages import thread_limit
from manyarms.tasks.amend.model_rows import ModelRows
from manyarms.tasks.load.snapshot import Snapshot
from manyarms.tasks.study.settings import Study
from manyarms.tasks.workspace.digests import code_digest
from manyarms.tasks.workspace.failures import RunError
from manyarms.tasks.workspace.folders import whole

FITTED, ROWS, DEMOGRAPHICS = (
    "fitted",
    "rows",
    "demographics",
)  # the last stage, and what is kept with it
REFUSED = "refused"  # why a period cannot be fitted; each run tries again, as memory may be free
LONG = ("folds", "scores")  # stages as long as the records, which take longer to save than to make


class Held:
    """The long stages of a part whose tasks run in one process. Prefect does not look inside."""

    def __init__(self) -> None:
        self.stages: dict[str, object] = {}


@dataclass(frozen=True, repr=False)
class Job:
    """One part of a study to be fitted, and where its records and its saved stages are."""

    snapshot: Snapshot
    study: Study  # with its patterns expanded
    part: PlannedPart
    name: str  # a digest of its rows, and of what else decides its fit
    stages: Path  # named by the snapshot, and then by the options and the code
    drafts: Path
    code: str
    demo: str | None = None  # a simulated demo, whose truth is known
    model: ModelRows | None = None  # in an amendment, if some of the part's levels have changed
    held: Held | None = None

    @property
    def suffix(self) -> str:
        """What sets this part's tasks apart from the others' by name."""
        labels = list(self.part.labels)
        if self.part.key.outcome != self.study.outcome:
            labels.append("control")
        return f" ({' / '.join(labels)})" if labels else ""

    @property
    def contributions(self) -> Path:
        """The file that keeps its rows' figures for an appeal, as long as the snapshot is kept."""
        return self.snapshot.path.with_name(f"{self.snapshot.path.stem}-{self.name}.npz")

    def load(self, stage: str) -> Any:
        """Read a stage's result, from memory or from its file."""
        if self.held and stage in self.held.stages:
            return self.held.stages[stage]
        try:
            # Tasks that run together share one copy of a long stage, until one writes to its own.
            return joblib.load(self.path(stage), mmap_mode="c" if stage in LONG else None)
        except (EOFError, ValueError, TypeError, KeyError, IndexError, pickle.UnpicklingError):
            self.path(stage).unlink()
            raise RunError("A saved stage was damaged, and is now removed. Run again.") from None

    def has(self, stage: str) -> bool:
        """Say whether a stage is done, or is no longer needed."""
        is_held = self.held is not None and stage in self.held.stages
        return is_held or self.path(stage).exists() or self._is_fitted()

    def keep(self, stage: str, compute: Callable[[], object]) -> bool:
        """Compute a stage, and keep it unless it is None. True if an earlier run had."""
        if self.code != code_digest():
            raise RunError("This worker has other versions of manyarms or its libraries.")
        if self.has(stage):
            return True
        # A worker must use the threads that the command would, or its sums round differently.
        training = stage.startswith("nuisances")
        with thread_limit(self.study, training=False), thread_limit(self.study, training):
            value = compute()
        if value is None:
            return False
        if self.held and stage in LONG:
            self.held.stages[stage] = value
        else:
            self.save(stage, value)
        return False

    def save(self, stage: str, value: object) -> None:
        """Write a stage's result to its file."""
        with whole(self.path(stage), self.drafts) as draft:
            joblib.dump(value, draft)

    def path(self, stage: str) -> Path:
        """Give the file of a stage's result."""
        return self.stages / f"{self.name}-{stage}"

    def _is_fitted(self) -> bool:
        """Say whether the part is fitted already, perhaps from the same rows in another snapshot.

        That is so for the earlier years when a year is added.
        """
        for earlier in self.stages.parent.glob(f"*/{self.name}-{FITTED}"):
            with suppress(OSError):  # it has just been removed
                for stage in (ROWS, DEMOGRAPHICS):
                    beside = earlier.with_name(f"{self.name}-{stage}")
                    if beside.exists() and not self.path(stage).exists():
                        os.link(beside, self.path(stage))
                os.link(earlier, self.path(FITTED))
        return self.path(FITTED).exists()
