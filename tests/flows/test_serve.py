"""`manyarms serve` with real servers: a schedule, the form, and a browser."""

import os
import re
import shutil
import socket
import subprocess
from contextlib import contextmanager
from pathlib import Path

import httpx
import psutil
import pytest
from pydantic import ValidationError
from records import MANYARMS, free_port, manyarms, wait_for
from stores import flow_run, manifest, mlflow_client, mlflow_runs, run_folders

from manyarms.flows.form import Form, changes_from

STUDY = """
outcome = "score"
treatment = "school"
covariates = ["prior", "attendance"]
[sources.records]
path = "maths.csv"
"""


@contextmanager
def serving(folder, environment, study):
    (folder / "maths.toml").write_text(study)
    prefect, mlflow = free_port(), free_port()
    ports = ["--prefect-port", str(prefect), "--mlflow-port", str(mlflow)]
    command = [*MANYARMS, "serve", "maths.toml", *ports]
    with psutil.Popen(command, cwd=folder, env=environment, stdout=subprocess.PIPE) as process:
        try:
            assert any(b"Ctrl-C" in line for line in process.stdout)
            yield f"http://127.0.0.1:{prefect}", f"http://127.0.0.1:{mlflow}"
        finally:
            family = process.children(recursive=True)
            listening = [each.laddr.ip for one in family for each in one.net_connections()]
            process.terminate()
            code = process.wait(90)
    assert code == 0
    assert not psutil.wait_procs(family, 5)[1]
    assert set(listening) == {"127.0.0.1"}


def test_a_scheduled_run_fires_and_publishes(data, tmp_path, alone):
    every_ten_seconds = '[schedule]\ncron = "* * * * * */10"\ntimezone = "Asia/Tokyo"'
    eager = alone | {"PREFECT_SERVER_SERVICES_SCHEDULER_LOOP_SECONDS": "2"}
    with serving(tmp_path, eager, STUDY + every_ten_seconds) as (prefect, mlflow):
        about = manifest(wait_for(lambda: run_folders(tmp_path), 240)[0])
        started = lambda: flow_run(f"{prefect}/api", about["prefect_run_id"])  # noqa: E731
        wait_for(lambda: started()["state_type"] == "COMPLETED")
        assert started()["auto_scheduled"]
        logged = httpx.get(f"{mlflow}/api/2.0/mlflow/runs/get?run_id={about['mlflow_run_id']}")
        assert logged.json()["run"]["info"]["status"] == "FINISHED"
    assert "RUNNING" not in [each.info.status for each in mlflow_runs(mlflow_client(tmp_path))]


def test_a_busy_port_is_named(tmp_path, alone):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        done = manyarms("serve", "--prefect-port", port, cwd=tmp_path, env=alone)
    assert done.returncode == 2 and f"Port {port} is in use" in done.stderr


def test_the_form_changes_only_what_is_filled_in():
    assert changes_from(Form()) == {}
    filled = Form(method="none", covariates="a, b", cluster="none", baseline="2")
    expected = {"method": "none", "covariates": ["a", "b"], "cluster": None, "baseline": 2.0}
    assert changes_from(filled) == expected


@pytest.mark.parametrize("field", ["outcome_model", "query", "sources", "treatment"])
def test_the_form_takes_no_code_or_sql(field):
    with pytest.raises(ValidationError):
        Form(**{field: "sklearn.linear_model.Ridge"})
