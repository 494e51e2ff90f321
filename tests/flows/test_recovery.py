"""Runs that are killed, or that start together."""

import subprocess
import sys

import pandas as pd
import psutil
import pytest
from records import FLAGS, MANYARMS, ROLES, manyarms, pupils, wait_for
from stores import estimates, flow_run, mlflow_client, mlflow_runs, run_folders

from manyarms.estimation import estimate
from manyarms.tasks.workspace.folders import Workspace
from manyarms.tasks.workspace.recovery import KEPT_STAGES, alive


def start(data, environment, *flags):
    command = [*MANYARMS, "run", data, *FLAGS, *flags]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    return subprocess.Popen(command, cwd=data.parent, env=environment, **pipes)


def until(process, step):
    said = []
    for line in process.stderr:
        if line.strip() == step:
            return
        said.append(line)
    raise AssertionError("".join(said))


SIGNS = {
    "Ingest": "scratch/active/*/lock",
    "Train nuisances": "scratch/stages/*/*nuisances*",
    "Publish": "scratch/active/*/.*.draft/*/estimates.parquet",
}


@pytest.mark.parametrize("steps", [["Publish"], pytest.param(SIGNS, marks=pytest.mark.stress)])
def test_kills_leave_no_trace_in_the_result(steps, tmp_path, connected, prefect_url, furnish):
    furnish(tmp_path)
    frame, data = pupils(150_000, 100), tmp_path / "maths.csv"
    frame.to_csv(data, index=False)
    for step in steps:
        with start(data, connected) as process:
            until(process, step)
            wait_for(lambda step=step: any(tmp_path.glob(SIGNS[step])), pause=0.005)
            process.kill()
        assert not run_folders(tmp_path)
        assert bool(list(tmp_path.glob("warehouse/*"))) == (step != "Ingest")

    last = manyarms("run", data, *FLAGS, cwd=tmp_path, env=connected)
    assert last.returncode == 0 and "reused 5 of 5" in last.stderr
    (folder,) = run_folders(tmp_path)
    pd.testing.assert_frame_equal(estimates(folder), estimate(frame, **ROLES).table, rtol=1e-10)
    runs = mlflow_runs(mlflow_client(tmp_path))
    assert [each.info.status for each in runs] == ["KILLED"] * len(steps) + ["FINISHED"]
    states = [
        flow_run(prefect_url, each.data.tags["prefect_run_id"])["state_type"] for each in runs
    ]
    assert states == ["CRASHED"] * len(steps) + ["COMPLETED"]
    assert not list(tmp_path.glob("scratch/active/*"))


@pytest.mark.stress
def test_three_runs_at_once_in_an_empty_workspace(data, tmp_path, alone):
    processes = [start(data, alone) for _ in range(3)]
    said = [process.communicate() for process in processes]
    assert [process.returncode for process in processes] == [0, 0, 0], said
    assert [each.info.status for each in mlflow_runs(mlflow_client(tmp_path))] == ["FINISHED"] * 3
    assert len(run_folders(tmp_path)) == 3
    assert (tmp_path / ".prefect" / "prefect.db").exists()
    assert all(len(errors.splitlines()) < 16 for _, errors in said)  # no library noise


def test_a_server_ends_when_its_starter_is_killed(tmp_path):
    starter = (
        "import pathlib, sys, time\n"
        "from manyarms.flows.hosting.child_process import child_server\n"
        "with child_server([sys.executable, '-c', 'import time; time.sleep(300)'], {}, "
        "pathlib.Path('log').resolve()): time.sleep(300)"
    )
    with psutil.Popen([sys.executable, "-c", starter], cwd=tmp_path) as process:
        wait_for(lambda: len(process.children(recursive=True)) == 2)
        server = process.children(recursive=True)[-1]
        process.kill()
    assert psutil.wait_procs([server], 30)[0] == [server]


def test_old_stages_are_cleared_but_not_those_in_use(tmp_path):
    workspace = Workspace.open(tmp_path)
    with alive(workspace, "slow") as slow:
        in_use = slow.claim_stages("first")
        for number in range(10):
            with alive(workspace, f"quick-{number}") as quick:
                quick.claim_stages(str(number))
        assert in_use.exists()
    assert len(list(in_use.parent.iterdir())) == KEPT_STAGES + 2
