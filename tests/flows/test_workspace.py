"""An administrator's folders, other volumes, and records whose time is up."""

import os
import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory
from uuid import uuid4

import pytest
from records import QUICK, pupils, study_of
from stores import estimates, manifest, mlflow_client, mlflow_runs, run_folders

from manyarms.tasks.publish.withdrawal import withdraw_run
from manyarms.tasks.workspace.folders import Workspace, whole
from manyarms.tasks.workspace.pruning import keep_latest, purge_study
from manyarms.tasks.workspace.recovery import alive, close_killed_runs

KILLED_WHILE_COPYING = """
import os, sys
from pathlib import Path
from manyarms.tasks.workspace import folders
copy = folders.shutil.copyfile
folders.shutil.copyfile = lambda *paths: (copy(*paths), os._exit(9))
with folders.whole(Path(sys.argv[1]), Path(sys.argv[2])) as draft:
    draft.mkdir()
    for name in ("manifest.json", "estimates.csv"):
        (draft / name).touch()
"""


@pytest.fixture
def other_volume(tmp_path):
    if not Path("/dev/shm").is_dir() or Path("/dev/shm").stat().st_dev == tmp_path.stat().st_dev:
        pytest.skip("needs a second volume")
    with TemporaryDirectory(dir="/dev/shm") as folder:
        yield Path(folder)


def names(folder):
    return sorted(path.name for path in folder.iterdir())


def test_open_folders_on_other_volumes(run, data, tmp_path, other_volume):
    before = os.umask(0)
    try:
        for name in ("warehouse", "runs", "journal"):
            (other_volume / name).mkdir()
            (tmp_path / name).symlink_to(other_volume / name)
        (tmp_path / "scratch" / "stages").mkdir(parents=True)  # as an earlier version left them
        (tmp_path / "warehouse" / f"{'0' * 32}.duckdb").touch()
        folder = run(study_of(data, **QUICK))
        withdraw_run(Workspace.open(tmp_path), folder.name, "")
    finally:
        os.umask(before)
    assert len(estimates(folder)) == 15 and names(folder.parent) == [folder.name]
    assert (folder / "estimates.csv").stat().st_mode & 0o004  # results follow the umask
    records = [*tmp_path.glob("warehouse/*"), *tmp_path.glob("scratch/stages/*/*-*")]
    assert {path.suffix for path in records} == {".duckdb", ".json", ".lines", ".npz", ""}
    for path in [*records, *tmp_path.glob("scratch/*/")]:
        assert not path.stat().st_mode & 0o077, path


def test_a_draft_is_private_while_it_is_written(tmp_path):
    with whole(tmp_path / "warehouse" / "rows", tmp_path / "scratch") as draft:
        draft.touch()
        assert not draft.parent.stat().st_mode & 0o077


def test_a_kill_between_volumes_shows_no_run_and_is_cleared(prefect_url, tmp_path, other_volume):
    (tmp_path / "runs").symlink_to(other_volume)
    workspace = Workspace.open(tmp_path)
    paths = [workspace.runs / "maths" / "first", workspace.active / str(uuid4())]
    assert subprocess.run([sys.executable, "-c", KILLED_WHILE_COPYING, *paths]).returncode == 9
    assert names(paths[0].parent) and not list(workspace.runs.glob("*/*/*.*[nv]"))
    close_killed_runs(workspace, lambda _: True)
    assert not names(paths[0].parent) and not names(workspace.active)


def test_old_snapshots_go_unless_they_are_used(tmp_path):
    workspace = Workspace.open(tmp_path)

    def use(study, name, count):
        for ending in (".duckdb", "-rows.parquet"):
            (workspace.warehouse / f"{name}{ending}").touch()
        keep_latest(workspace, study, name, count)
        return "".join(sorted({each[0] for each in names(workspace.warehouse)}))

    use("reading", "a", None)
    with alive(workspace, "slow") as slow:
        slow.claim("b")
        assert [use("maths", name, 2) for name in "abcde"][-1] == "abde"
    assert use("maths", "d", 1) == "ad"


def test_records_are_pruned_and_purged_and_results_stay(run, data, tmp_path, command):
    for seed in (0, 1):
        pupils(seed=seed).to_csv(data, index=False)
        folder = run(study_of(data, name="Maths 7", keep_snapshots=1, **QUICK))
    kept = {name[:32] for name in names(tmp_path / "warehouse")}
    assert kept == {Path(manifest(folder)["snapshot"]).stem}
    assert len(names(tmp_path / "scratch" / "stages")) == 1

    code, _, said = command("purge", "Maths 8", "--workspace", tmp_path)
    assert code == 2 and "No study" in said and names(tmp_path / "warehouse")
    code, _, said = command("purge", "Maths 7", "--workspace", tmp_path)
    assert code == 0 and "1 snapshot." in said
    assert not names(tmp_path / "warehouse") and not names(tmp_path / "scratch" / "stages")
    assert len(run_folders(tmp_path)) == 2
    assert len(mlflow_runs(mlflow_client(tmp_path), folder.parent.name)) == 2


def test_a_purge_takes_a_killed_runs_records_and_spares_anothers(tmp_path):
    workspace = Workspace.open(tmp_path)
    own, shared, theirs, unowned, fresh = (letter * 32 for letter in "abcde")

    def use(study, snapshot, stages):
        with alive(workspace, "run", study) as run:
            for ending in (".duckdb", "-rows.parquet"):
                (workspace.warehouse / f"{snapshot}{ending}").touch()
            keep_latest(workspace, study, snapshot, None)
            run.claim_stages(f"{snapshot}-{stages}")

    use("maths", own, "ours")
    use("reading", theirs, "theirs")
    for study, stages in [("maths", "ours"), ("maths", "both"), ("reading", "both")]:
        use(study, shared, stages)
    (killed := workspace.active / str(uuid4())).mkdir()
    (killed / "study").write_text("maths")
    for path in (
        killed / "x.draft",
        killed / f"{unowned}.claim",
        workspace.warehouse / "notes.txt",
    ):
        path.touch()
    with alive(workspace, "live", "science") as live:
        live.claim(fresh)
        for name in (unowned, fresh):
            (workspace.warehouse / f"{name}.duckdb").touch()
        with pytest.raises(ValueError, match="is running"):
            purge_study(workspace, "science")
        assert purge_study(workspace, "maths") == (2, ["reading"])
    assert {name[:32] for name in names(workspace.warehouse)} == {
        shared,
        theirs,
        fresh,
        "notes.txt",
    }
    assert names(workspace.stages) == [f"{shared}-both", f"{theirs}-theirs"]
    assert names(killed) == ["study"]
    assert purge_study(workspace, "reading") == (3, [])
    assert names(workspace.warehouse) == ["notes.txt"] and not names(workspace.stages)
