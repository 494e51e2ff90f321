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
from webhooks import listening

from manyarms.flows.form import Form, changes_from

STUDY = """
outcome = "score"
treatment = "school"
covariates = ["prior", "attendance"]
[sources.records]
path = "maths.csv"
"""


@contextmanager
def serving(folder, environment, study, *flags):
    (folder / "maths.toml").write_text(study)
    with socket.create_server(("127.0.0.1", 0)) as held:  # so that the two differ
        prefect, mlflow = held.getsockname()[1], free_port()
    ports = ["--prefect-port", str(prefect), "--mlflow-port", str(mlflow)]
    command = [*MANYARMS, "serve", "maths.toml", *ports, *flags]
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


def test_a_schedule_publishes_and_tells_of_a_failure(data, tmp_path, alone):
    every_ten_seconds = '[schedule]\ncron = "* * * * * */10"\ntimezone = "Asia/Tokyo"'
    eager = alone | {"PREFECT_SERVER_SERVICES_SCHEDULER_LOOP_SECONDS": "2"}
    study = f'notify_url_env = "HOOK"{STUDY}{every_ten_seconds}'
    with (
        listening() as (address, heard),
        serving(tmp_path, eager | {"HOOK": address}, study) as (prefect, mlflow),
    ):
        about = manifest(wait_for(lambda: run_folders(tmp_path), 240)[0])
        started = lambda: flow_run(f"{prefect}/api", about["prefect_run_id"])  # noqa: E731
        wait_for(lambda: started()["state_type"] == "COMPLETED")
        assert started()["auto_scheduled"]
        foreign = httpx.get(f"{prefect}/api/health", headers={"Origin": "http://elsewhere.test"})
        assert "access-control-allow-origin" not in foreign.headers
        logged = httpx.get(f"{mlflow}/api/2.0/mlflow/runs/get?run_id={about['mlflow_run_id']}")
        assert logged.json()["run"]["info"]["status"] == "FINISHED"
        assert not heard
        data.write_text("school,score\n")
        first = wait_for(lambda: heard[:1])[0]
        assert (
            "`manyarms serve` will start it" in manyarms("status", cwd=tmp_path, env=alone).stdout
        )
    assert first["event"] == "failed" and [each["run"] for each in heard].count(first["run"]) == 1
    assert "RUNNING" not in [each.info.status for each in mlflow_runs(mlflow_client(tmp_path))]
    assert "nothing is there to start it" in manyarms("status", cwd=tmp_path, env=alone).stdout


@pytest.mark.stress
def test_a_restart_resumes_the_schedule_and_frees_its_slot(data, tmp_path, connected, prefect_url):
    api, study = httpx.Client(base_url=prefect_url), STUDY + '[schedule]\ncron = "0 6 1 1 *"'
    deployment = lambda: api.get("/deployments/name/manyarms/maths").json()  # noqa: E731
    remote = connected | {"MLFLOW_TRACKING_URI": f"sqlite:///{tmp_path}/own.db"}
    with serving(tmp_path, remote, study, "--work-pool", "analysts"):
        assert "has no worker" in manyarms("status", cwd=tmp_path, env=remote).stdout
    # What a kill leaves: a run that took the one slot, and never started.
    stuck = api.post(f"/deployments/{deployment()['id']}/create_flow_run", json={}).json()["id"]
    api.post(f"/flow_runs/{stuck}/set_state", json={"state": {"type": "PENDING"}})
    assert deployment()["global_concurrency_limit"]["active_slots"] == 1
    with serving(tmp_path, remote, study):
        assert flow_run(prefect_url, stuck)["state_type"] == "CRASHED"
        assert deployment()["global_concurrency_limit"]["active_slots"] == 0
        wait_for(lambda: deployment()["status"] == "READY")
    assert deployment()["paused"]
    with serving(tmp_path, remote, study, "--work-pool", "analysts"):
        assert not deployment()["paused"] and deployment()["schedules"][0]["active"]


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


@pytest.mark.browser
def test_from_the_form_to_a_comparison_in_mlflow(data, tmp_path, alone):
    """Set MANYARMS_SCREENSHOTS to a folder to keep pictures of each page."""
    from playwright.sync_api import expect, sync_playwright

    pictures = Path(os.environ.get("MANYARMS_SCREENSHOTS", tmp_path))
    flags = ["--disable-background-networking", *["--no-sandbox"] * (os.geteuid() == 0)]
    expect.set_options(timeout=60_000)
    with serving(tmp_path, alone, STUDY) as (prefect, _), sync_playwright() as driver:
        assert manyarms("run", "maths.toml", cwd=tmp_path, env=alone).returncode == 0
        browser = driver.chromium.launch(executable_path=shutil.which("chromium"), args=flags)
        context = browser.new_context(viewport={"width": 1280, "height": 800})
        context.route(re.compile(r"^https?://(?!127\.0\.0\.1)"), lambda route: route.abort())
        page = context.new_page()
        page.goto(prefect)
        page.get_by_role("link", name="Deployments").click()
        page.get_by_role("link", name="maths", exact=True).first.click()
        page.get_by_role("button", name="Run", exact=True).click()
        page.get_by_text("Custom run").click()
        page.get_by_role("button", name="Select Method").click()
        page.get_by_role("option", name="lasso").click()
        page.get_by_role("textbox", name="Sparsity").fill("0.5")
        page.get_by_role("textbox", name="Run Name").fill("try the lasso")
        page.screenshot(path=pictures / "form.png")
        page.get_by_role("button", name="Submit").click()
        page.get_by_role("button", name="View run").click()

        expect(page.get_by_text("Completed", exact=True).first).to_be_visible()
        page.reload()
        page.get_by_role("tab", name="Logs").click()
        expect(page.get_by_text("1,500 rows").first).to_be_visible()
        page.screenshot(path=pictures / "logs.png")
        page.get_by_role("tab", name="Task Runs").click()
        expect(page.get_by_text("Train nuisances, fold 3").first).to_be_visible()
        page.screenshot(path=pictures / "run.png")
        page.get_by_role("tab", name="Artifacts").click()
        page.get_by_text("summary", exact=True).click()
        expect(page.get_by_text("Effects come from the lasso").first).to_be_visible()
        page.screenshot(path=pictures / "summary.png")

        page.goto(page.get_by_role("link", name="Open this run in MLflow").get_attribute("href"))
        back = page.get_by_role("link", name="Open this run in Prefect").get_attribute("href")
        assert manifest(run_folders(tmp_path)[-1])["prefect_run_id"] in back
        page.screenshot(path=pictures / "mlflow.png")
        page.get_by_role("link", name="Runs", exact=True).first.click()
        expect(page.get_by_role("link", name="defaults")).to_be_visible()
        page.get_by_role("button", name="Close").last.click()  # MLflow's assistant
        page.get_by_role("checkbox").first.click()
        page.get_by_role("button", name="Compare", exact=True).click()
        expect(page.get_by_text("Comparing 2 Runs").first).to_be_visible()
        compared = page.get_by_role("row", name="chosen_method")
        expect(compared).to_contain_text("lasso")
        page.get_by_role("button", name="Visualizations").click()
        page.get_by_text("Show diff only").first.click()
        page.screenshot(path=pictures / "compare.png")
        page.goto(back)
        expect(page.get_by_text("try the lasso").first).to_be_visible()
