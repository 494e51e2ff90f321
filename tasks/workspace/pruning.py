"""Remove a study's snapshots and stages, which hold individual records."""

import re
import shutil
from contextlib import suppress
from pathlib import Path

from manyarms.estimation.errors import InputError
from manyarms.tasks.workspace import migrations
from manyarms.tasks.workspace.digests import LENGTH
from manyarms.tasks.workspace.folders import DRAFT_NAME, Workspace, is_held
from manyarms.tasks.workspace.journal import changing, read_entry, studies
from manyarms.tasks.workspace.recovery import claimed, remove_drafts, study_of

# How the names of a snapshot's files start, and those of its drafts.
SNAPSHOT = re.compile(rf"[0-9a-f]{{{LENGTH}}}|(?<=\.)[0-9a-f]{{{DRAFT_NAME}}}")


def keep_latest(workspace: Workspace, study: str, snapshot: str, count: int | None) -> int:
    """Note that the study uses this snapshot, and remove all but its `count` latest.

    One that a live run is using, or that another study still keeps, stays.
    """
    with workspace.lock("runs"), changing(workspace, study) as entry:
        names = [*(name for name in _snapshots(workspace, study) if name != snapshot), snapshot]
        in_use = claimed(workspace)
        old = [name for name in names[: -(count or len(names))] if name not in in_use]
        entry.snapshots = [name for name in names if name not in old]
        unused = set(old) - set(_kept_by_others(workspace, study) if old else ())
        for name in unused:
            with suppress(OSError):  # the run itself can go on
                _remove_snapshot(workspace, name)
    return len(unused)


def purge_study(workspace: Workspace, study: str) -> tuple[int, list[str]]:
    """Remove a study's snapshots. Count them, and name the studies for which others were spared.

    Records that no study owns go too: a run that is killed early leaves such.
    """
    with workspace.lock("runs"), changing(workspace, study) as entry:
        runs = [run for run in workspace.active.glob("*/") if study_of(run) in (study, "")]
        if any(study_of(run) and is_held(run / "lock") for run in runs):
            raise InputError('"{}" is running. Purge it when that run has ended.', study)
        for run in runs:
            if not is_held(run / "lock"):
                remove_drafts(workspace, run, keep="study")  # by which the next run closes it
        own, spared = set(_snapshots(workspace, study)), _kept_by_others(workspace, study)
        spared |= {
            claim.stem: study_of(claim.parent) for claim in workspace.active.glob("*/*.claim")
        }
        matches = [
            SNAPSHOT.match(x.name, x.name.startswith(".")) for x in workspace.warehouse.iterdir()
        ]
        found = own | {match[0] for match in matches if match}
        unused = {name for name in found if not any(x.startswith(name) for x in spared)}
        for name in unused:
            _remove_snapshot(workspace, name)
        for stages in workspace.stages.glob("*/"):
            users = {mark.stem for mark in stages.glob("*.study")}
            (stages / f"{study}.study").unlink(missing_ok=True)
            is_orphan = stages.name.partition("-")[0] not in spared and users <= {study}
            if stages.name not in spared and (users == {study} or is_orphan):
                shutil.rmtree(stages)
        entry.snapshots = []
    return len({name[:DRAFT_NAME] for name in unused}), sorted(
        {spared[name] for name in own - unused}
    )


def _remove_snapshot(workspace: Workspace, name: str) -> None:
    """Remove a snapshot, with every file, draft and stage that is named after it."""
    places = [(workspace.warehouse, name), (workspace.stages, f"{name}-")]
    places += [
        (folder, f".{name[:DRAFT_NAME]}") for folder in (workspace.warehouse, workspace.scratch)
    ]
    for folder, start in places:
        for path in folder.glob(f"{start}*"):
            _remove(path)


def _remove(path: Path) -> None:
    if path.is_dir():
        shutil.rmtree(path)
    else:
        path.unlink(missing_ok=True)


def _kept_by_others(workspace: Workspace, study: str) -> dict[str, str]:
    """Snapshot -> a study that keeps it."""
    others = (other for other in studies(workspace) if other != study)
    return {name: other for other in others for name in _snapshots(workspace, other)}


def _snapshots(workspace: Workspace, study: str) -> list[str]:
    if (names := read_entry(workspace, study).snapshots) is None:
        names = migrations.snapshots_of(workspace.runs / study)
    present = {path.stem for path in workspace.warehouse.glob("*.duckdb")}
    return [name for name in dict.fromkeys(names[::-1]) if name in present][::-1]
