"""Prefect's server goes away during a run. test_serve.py has the same for MLflow's."""

import subprocess
import time

import pytest
from prefect import flow, task
from prefect.events.worker import EventsWorker
from records import FLAGS, MANYARMS, QUICK, study_of
from relays import relayed
from stores import (
    flow_run,
    manifest,
    mlflow_client,
    mlflow_runs,
    run_folders,
    wait_for_tasks,
)

from manyarms.flows.cli.status import report_status
from manyarms.flows.context import recover
from manyarms.flows.hosting.backlog import drop_backlog, send_backlog
from manyarms.flows.hosting.servers import prefect_api
from manyarms.tasks.publish.tracker import Tracker
from manyarms.tasks.workspace.failures import RunError
from manyarms.tasks.workspace.folders import Workspace


def test_a_run_outlasts_prefect_and_the_next_closes_it(
    run, data, tmp_path, prefect_url, configured, during_the_fit
):
    workspace = Workspace.open(tmp_path)
    with relayed(prefect_url) as line, configured(line.url), prefect_api(workspace):
        during_the_fit(line.cut)
        started = time.monotonic()
        with pytest.raises(RunError, match=r"stopped answering\. The results are kept"):
            run(study_of(data, **QUICK))
    assert time.monotonic() - started < 50  # one of Prefect's calls would retry for a minute
    assert mlflow_runs(mlflow_client(tmp_path))[0].info.status == "FINISHED"
    assert "stopped answering" in report_status(str(tmp_path))

    assert recover(workspace, Tracker(workspace)) == 0
    state = flow_run(prefect_url, manifest(run_folders(tmp_path)[0])["prefect_run_id"])["state"]
    assert state["type"] == "CRASHED" and "results are kept" in state["message"]


def test_prefects_internals_still_send_and_drop_its_backlog(prefect_url, tmp_path, configured):
    @flow
    def several():
        for _ in range(5):
            task(lambda: None)()

    with relayed(prefect_url) as line, configured(line.url), prefect_api(Workspace.open(tmp_path)):
        identifier = str(several(return_state=True).state_details.flow_run_id)
        send_backlog()
        line.cut()
        wait_for_tasks(prefect_url, identifier, 5)
        sender = EventsWorker.instance()  # which tries to connect for ten seconds
        drop_backlog()
        started = time.monotonic()
        sender.drain()
        assert time.monotonic() - started < 3


@pytest.mark.stress
@pytest.mark.parametrize("fault", ["cut", "silence"])
def test_the_command_ends_soon_and_quietly(fault, data, tmp_path, prefect_url, furnish, alone):
    furnish(tmp_path)
    with relayed(prefect_url) as line:
        options = {"env": alone | {"PREFECT_API_URL": line.url}, "cwd": tmp_path, "text": True}
        command = [*MANYARMS, "run", data, *FLAGS]
        with subprocess.Popen(command, stderr=subprocess.PIPE, **options) as process:
            try:
                assert any("Validate" in each for each in process.stderr)
                getattr(line, fault)()
                said = process.communicate(timeout=90)[1].splitlines()
            finally:
                process.kill()
    assert process.returncode == 1 and len(run_folders(tmp_path)) == 1
    assert "stopped answering" in said[-1] and len(said) < 10, said
