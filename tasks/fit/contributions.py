"""Each row's part in its level's figure, kept in the warehouse as plain arrays."""

import os
import shutil
from contextlib import suppress
from pathlib import Path

import numpy as np

from manyarms.estimation.inference.contributions import Contributions
from manyarms.tasks.workspace.folders import whole


def save_contributions(contributions: Contributions, path: Path) -> None:
    """Write the rows' contributions as plain arrays."""
    with path.open("wb") as file:
        np.savez(
            file,
            allow_pickle=False,
            **vars(contributions) | {"level": contributions.level.astype(np.int32)},
        )


def load_contributions(path: Path) -> Contributions:
    """Read the rows' contributions back."""
    with np.load(path) as stored:
        return Contributions(**{name: x if x.ndim else x.item() for name, x in stored.items()})


def keep_beside_snapshot(stage: Path, target: Path, drafts: Path) -> None:
    """Keep a stage's file beside the snapshot, since stages are cleared after a few runs.

    A hard link saves the space, if the volume is the same.
    """
    with suppress(OSError):
        os.link(stage, target)
    if not target.exists():
        with whole(target, drafts) as draft:
            shutil.copyfile(stage, draft)
