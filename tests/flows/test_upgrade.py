"""What a released version stored opens whole, and takes new runs."""

import io
import json
import subprocess
import tarfile
from pathlib import Path

import pandas as pd
import pytest
from records import FLAGS, manyarms, pupils
from stores import estimates, manifest, mlflow_client, mlflow_runs, run_folders

from manyarms.tasks.load.snapshot import Snapshot
from manyarms.tasks.workspace.digests import file_digest

RELEASES = ["5efe79b", "c2f2406", "e1381ff"]


def released_code(commit, folder):
    """A folder to put on PYTHONPATH."""
    command = ["git", "archive", commit, "estimation", "flows", "sql", "tasks"]
    archive = subprocess.run(command, cwd=Path(__file__).parents[2], capture_output=True)
    if archive.returncode:
        pytest.skip("needs the repository's history")
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(folder / "manyarms", filter="data")
    (folder / "manyarms" / "__init__.py").touch()
    return folder


@pytest.mark.parametrize("commit", RELEASES)
def test_an_old_workspace_can_be_moved_and_takes_a_new_run(
    commit, data, tmp_path, connected, furnish, command
):
    workspace, old = tmp_path / "workspace", released_code(commit, tmp_path / "old")
    furnish(workspace)
    arguments = ["run", data, *FLAGS, "--outcome-model", "linear", "--workspace", workspace]
    first = manyarms(*arguments, env=connected | {"PYTHONPATH": str(old)}, cwd=tmp_path)
    assert first.returncode == 0, first.stderr
    assert manifest(run_folders(workspace)[0])["format_version"] == 1  # so the old code made it
    workspace = workspace.rename(tmp_path / "moved")
    (before,), (snapshot,) = run_folders(workspace), workspace.glob("warehouse/*.duckdb")
    stored = {path: file_digest(path) for path in (*before.iterdir(), snapshot)}

    code, _, said = command(*arguments[:-1], workspace)
    assert code == 0, said
    assert stored == {path: file_digest(path) for path in stored}
    with Snapshot(snapshot, {}, reused=True).records(None) as records:
        kept = records.fetch(list(pupils()), reason=None, outcome=None, only={}, is_withheld=None)
    pd.testing.assert_frame_equal(kept, pupils(), check_index_type=False)
    assert before.name in json.dumps(manifest(run_folders(workspace)[-1]))
    client = mlflow_client(workspace)
    runs = mlflow_runs(client)
    assert [run.info.status for run in runs] == ["FINISHED", "FINISHED"]
    assert "report.html" in {each.path for each in client.list_artifacts(runs[0].info.run_id)}

    place, rows = ("--workspace", workspace), tmp_path / "rows.csv"
    assert "From the raw mean" in command("explain", before, "school 1", *place)[1]
    code, _, said = command("explain", before, "school 1", "--to", rows, *place)
    if "workings" in manifest(before):
        own = estimates(before).set_index("treatment")["unshrunk"]["school 1"]
        assert pd.read_csv(rows)["contribution"].sum() == pytest.approx(own)
    else:
        assert code == 2 and "manyarms rerun" in said and not rows.exists()
    assert command("explain", before, "--set-aside", *place)[1] == "No row was set aside.\n"
    assert command("export", before, "--to", tmp_path / "out", *place)[0] == 0
    code, said, _ = command("rerun", before, *place)
    assert code == 0 and "Records: the same." in said and "Code:    changed" in said

    assert command("purge", "maths", "--workspace", workspace)[0] == 0
    assert not [*workspace.glob("warehouse/*"), *workspace.glob("scratch/stages/*")]
