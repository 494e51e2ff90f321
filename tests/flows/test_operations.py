"""Runs that are left alone: on the real Prefect and MLflow."""

import json
import logging
import os
import shutil
import signal
import socket
import subprocess
import sys
import threading
from pathlib import Path
from types import SimpleNamespace
from uuid import uuid4

import httpx
import pytest
from prefect import flow, task
from prefect.states import Cancelling
from records import FLAGS, QUICK, pupils, study_of, wait_for
from stores import flow_run, from_prefect, manifest, mlflow_client, mlflow_runs, run_folders
from webhooks import listening

from manyarms.estimation import InputError
from manyarms.flows import run_study
from manyarms.flows.cli.status import report_status
from manyarms.flows.deployments import Placement, deploy_study, deployment_name
from manyarms.flows.hooks import CANCELLED, hooks
from manyarms.sql.database import Database
from manyarms.tasks.publish import tracker
from manyarms.tasks.publish.withdrawal import withdraw_run
from manyarms.tasks.workspace.failures import RunError
from manyarms.tasks.workspace.folders import Workspace
from manyarms.tasks.workspace.recovery import alive, close_killed_runs

STUDY = 'outcome = "score"\ntreatment = "school"\n[sources.records]\npath = "maths.csv"\n'


def test_a_study_is_a_subflow_of_ones_own_task(run, data, tmp_path, prefect_url, monkeypatch):
    (tmp_path / "maths.toml").write_text(STUDY)
    monkeypatch.delenv("MLFLOW_HTTP_REQUEST_TIMEOUT")
    before = dict(os.environ), logging.getLogger("manyarms").handlers[:]

    @flow
    def nightly():
        own = task(lambda: run_study(tmp_path / "maths.toml", tmp_path, method="lasso", **QUICK))
        return own.submit().result()

    done = nightly()
    assert (dict(os.environ), logging.getLogger("manyarms").handlers) == before
    assert (
        done.table["effect"].equals(done.table["lasso"])
        and done.warnings == manifest(done.folder)["warnings"]
    )
    identifier = manifest(done.folder)["prefect_run_id"]
    in_prefect = flow_run(prefect_url, identifier)
    assert in_prefect["parent_task_run_id"]
    assert in_prefect["name"] == mlflow_runs(mlflow_client(tmp_path))[0].info.run_name
    for words in ("Train nuisances", "1,500 rows", "Of 15 schools"):
        wait_for(
            lambda words=words: words in json.dumps(from_prefect(prefect_url, "logs", identifier)),
            30,
        )


def test_a_reader_that_leaves_early_does_not_fail_the_run(
    data, tmp_path, furnish, connected, prefect_url
):
    furnish(tmp_path)
    command = [sys.executable, "-m", "manyarms.flows", "run", data, *FLAGS]
    with subprocess.Popen(command, cwd=tmp_path, env=connected, stdout=subprocess.PIPE) as process:
        process.stdout.close()  # as `| head` does
    [folder] = run_folders(tmp_path)
    assert flow_run(prefect_url, manifest(folder)["prefect_run_id"])["state_type"] == "COMPLETED"
    assert mlflow_runs(mlflow_client(tmp_path))[0].info.status == "FINISHED"


def test_a_deleted_experiment_stays_deleted(run, tmp_path):
    workspace, client = Workspace.open(tmp_path), mlflow_client(tmp_path)
    first, second = tracker.Tracker(workspace), tracker.Tracker(workspace)
    with alive(workspace, "id") as started:
        first.start("maths", "name", started, None)
        client.delete_experiment(first.experiment_id)
        second.start("maths", "name", started, None)
    assert len(mlflow_runs(client)) == 1
    assert client.get_run(first.run_id).info.lifecycle_stage == "deleted"
    assert client.get_experiment("0").artifact_location.startswith(tmp_path.as_uri())


def test_a_copy_keeps_its_history_and_leaves_the_original_alone(
    run, data, tmp_path, tmp_path_factory
):
    run(study_of(data, **QUICK))
    copy = shutil.copytree(tmp_path, tmp_path_factory.mktemp("elsewhere") / "a copy")
    before = set(tmp_path.rglob("*"))
    (copy / "maths.toml").write_text(STUDY)
    done = run_study(copy / "maths.toml", copy, **QUICK)
    assert set(tmp_path.rglob("*")) == before
    assert manifest(done.folder)["previous_run"] == run_folders(tmp_path)[0].name
    shutil.rmtree(tmp_path / "mlflow_runs")
    client = mlflow_client(copy)
    for each in mlflow_runs(client):
        assert "report.html" in {file.path for file in client.list_artifacts(each.info.run_id)}


def test_only_the_same_questions_good_runs_are_compared(run, data, tmp_path):
    first = run(study_of(data, **QUICK))
    assert (
        manifest(run(study_of(data, outcome="prior", covariates=[], **QUICK)))["previous_run"]
        is None
    )
    wrong = run(study_of(data, **QUICK))
    assert manifest(wrong)["previous_run"] == first.name

    withdraw_run(Workspace.open(tmp_path), wrong.name, "The <b>wrong</b> year.")
    assert "The &lt;b&gt;wrong" in (wrong / "report.html").read_text()
    client = mlflow_client(tmp_path)
    logged = client.get_run(manifest(wrong)["mlflow_run_id"])
    assert logged.info.run_name.startswith("WITHDRAWN") and "wrong" in logged.data.tags["withdrawn"]
    assert (
        "withdrawn"
        in Path(client.download_artifacts(logged.info.run_id, "report.html")).read_text()
    )
    assert "It is withdrawn" in report_status(str(tmp_path))
    assert manifest(run(study_of(data, **QUICK)))["previous_run"] == first.name
    with pytest.raises(InputError, match="has no run"):
        withdraw_run(Workspace.open(tmp_path), "last", "")


def test_a_silent_mlflow_is_given_up_on(run, data, tmp_path, monkeypatch):
    assert int(os.environ["MLFLOW_HTTP_REQUEST_TIMEOUT"]) <= 10
    monkeypatch.setenv("MLFLOW_HTTP_REQUEST_TIMEOUT", "1")
    monkeypatch.setenv("MLFLOW_HTTP_REQUEST_MAX_RETRIES", "0")
    with socket.create_server(("127.0.0.1", 0)) as silent:
        monkeypatch.setenv("MLFLOW_TRACKING_URI", f"http://127.0.0.1:{silent.getsockname()[1]}")
        with pytest.raises(RunError, match="results are kept"):
            run(study_of(data, **QUICK))
    assert len(run_folders(tmp_path)) == 1


def test_a_webhook_hears_of_drift_failure_and_a_crash(run, data, tmp_path, monkeypatch, caplog):
    study = study_of(data, notify_url_env="HOOK", **QUICK)
    with listening() as (address, heard):
        monkeypatch.setenv("HOOK", address)
        run(study)
        assert not heard
        pupils(levels=18, seed=5).to_csv(data, index=False)
        (dead := tmp_path / "scratch" / "active" / str(uuid4())).mkdir()
        (dead / "study").write_text("maths")
        run(study)
        data.write_text("school,score,prior,attendance\na,confidential,1,1\n")
        with pytest.raises(InputError):
            run(study)
    assert [each["event"] for each in heard] == ["crashed", "drift", "failed"]
    assert "confidential" not in json.dumps(heard)
    said = report_status(str(tmp_path))
    assert "failed. maths.csv, line 2" in said and "confidential" not in said
    with caplog.at_level("DEBUG"), pytest.raises(InputError):  # and not the dead webhook's error
        run(study)
    assert "did not take the message" in caplog.text and "made-up-token" not in caplog.text


@pytest.mark.stress
def test_recovery_reads_every_page(run, tmp_path, prefect_url, monkeypatch):
    api, workspace = httpx.Client(base_url=prefect_url), Workspace.open(tmp_path)
    running = {"state": {"type": "RUNNING"}}
    owner = api.post("/flows/", json={"name": "paged"}).json()["id"]
    killed = api.post("/flow_runs/", json={"flow_id": owner} | running).json()["id"]
    for number in range(210):  # a page holds 200
        keys = {"flow_run_id": killed, "task_key": "step", "dynamic_key": str(number)}
        api.post("/task_runs/", json=keys | running).raise_for_status()
    monkeypatch.setattr(tracker, "PAGE", 2)
    ours = tracker.Tracker(workspace)
    experiments = [ours.client.create_experiment(f"e{j}", str(tmp_path / "e")) for j in range(5)]
    for experiment in 3 * experiments:
        ours.client.create_run(experiment, tags={tracker.FLOW_RUN_TAG: killed})
    (workspace.active / killed).mkdir(parents=True)
    assert list(close_killed_runs(workspace, ours.close_killed)) == [killed]
    crashed = {
        "flow_runs": {"id": {"any_": [killed]}},
        "task_runs": {"state": {"type": {"any_": ["CRASHED"]}}},
    }
    assert api.post("/task_runs/count", json=crashed).json() == 210
    assert [each.info.status for each in ours.client.search_runs(experiments)] == ["KILLED"] * 15


def test_a_cancellation_that_a_library_turns_into_an_error_is_no_failure(
    run, data, tmp_path, during_the_fit
):
    def interrupted():
        raise RuntimeError("The task could not be started.")

    during_the_fit(interrupted)
    with pytest.raises(RunError):
        run(study_of(data, **QUICK))
    (logged,) = mlflow_runs(mlflow_client(tmp_path))
    (cancelled,) = hooks(lambda _: (Workspace.open(tmp_path), "maths"))["on_cancellation"]
    cancelled(None, SimpleNamespace(id=logged.data.tags["prefect_run_id"]), Cancelling())
    (logged,) = mlflow_runs(mlflow_client(tmp_path))
    assert (logged.info.status, logged.data.tags["failure"]) == ("KILLED", CANCELLED)


@pytest.mark.parametrize("name", ["run", "estimate"])
def test_ctrl_c_during_a_query_stops_the_run_and_is_no_fault(
    name, data, tmp_path, command, monkeypatch
):
    def press_ctrl_c_during_a_query(database, columns):
        threading.Timer(0.3, os.kill, (os.getpid(), signal.SIGINT)).start()
        database.connection.execute("SELECT max(hash(range)) FROM range(10_000_000_000)")

    monkeypatch.setattr(Database, "make_room", press_ctrl_c_during_a_query)
    workspace = ["--workspace", tmp_path] if name == "run" else []
    code, _, said = command(name, data, *FLAGS, *workspace)
    assert code == 1 and "The run was stopped." in said and "unexpected" not in said
    if name == "run":
        assert [each.info.status for each in mlflow_runs(mlflow_client(tmp_path))] == ["KILLED"]


def test_a_long_parameter_says_that_it_is_cut(run, tmp_path):
    ours = tracker.Tracker(workspace := Workspace.open(tmp_path))
    with alive(workspace, "id") as started:
        ours.start("maths", "name", started, None)
    ours.log_parameters({"a": "x" * 9000, "b": "x" * 8999 + "y"})
    logged = ours.client.get_run(ours.run_id).data.params
    assert "cut from 9,000" in logged["a"] and logged["a"] != logged["b"]


def test_two_workspaces_on_one_server_keep_their_own_deployments(prefect_url, data, tmp_path):
    def register(folder):
        workspace = Workspace.open(tmp_path / folder)
        name = deployment_name("manyarms", "shared", workspace, is_shared=True)
        place = Placement(workspace=workspace.root, dask=None, studies={name: data})
        return name, deploy_study(name, study_of(data), place, None).apply()

    first, second = register("a"), register("b")
    assert first[0] == "shared" and first[1] != second[1]
    assert (register("b"), register("a")) == (second, first)
