"""Remove a study's older snapshots, which hold individual records."""

import json
import shutil
from contextlib import suppress

from manyarms.tasks.workspace.folders import Workspace
from manyarms.tasks.workspace.journal import changing, read_entry, studies
from manyarms.tasks.workspace.recovery import claimed


def keep_latest(workspace: Workspace, study: str, snapshot: str, count: int | None) -> int:
    """Note that the study uses this snapshot, and remove all but its `count` latest.

    One that a live run is using, or that another study still keeps, stays.
    """
    with workspace.lock("runs"), changing(workspace, study) as entry:
        names = [*(name for name in _snapshots(workspace, study) if name != snapshot), snapshot]
        in_use = claimed(workspace)
        old = [name for name in names[: -(count or len(names))] if name not in in_use]
        entry.snapshots = [name for name in names if name not in old]
        others = (other for other in studies(workspace) if other != study and old)
        shared = {name for other in others for name in _snapshots(workspace, other)}
        for name in set(old) - shared:
            (workspace.warehouse / f"{name}.duckdb").unlink(missing_ok=True)
            for stages in workspace.scratch.glob(f"stages/{name}-*"):
                shutil.rmtree(stages, ignore_errors=True)
    return len(set(old) - shared)


def _snapshots(workspace: Workspace, study: str) -> list[str]:
    """Before a study had an entry, only its manifests named its snapshots."""
    if (names := read_entry(workspace, study).snapshots) is None:
        names = []
        for path in sorted((workspace.runs / study).glob("*/manifest.json")):
            with suppress(OSError, ValueError, KeyError):
                names.append(json.loads(path.read_bytes())["snapshot"].removesuffix(".duckdb"))
    present = {path.stem for path in workspace.warehouse.glob("*.duckdb")}
    return [name for name in dict.fromkeys(names[::-1]) if name in present][::-1]
