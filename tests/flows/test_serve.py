"""`manyarms serve` with real servers: a login, a schedule, the form, and a browser.

Its MLflow server also stands for one that several users share.
"""

import os
import re
import shutil
import socket
import sqlite3
import subprocess
import threading
from contextlib import closing, contextmanager
from pathlib import Path
from types import SimpleNamespace

import httpx
import psutil
import pytest
from mlflow import MlflowClient
from pydantic import ValidationError
from records import MANYARMS, QUICK, free_port, manyarms, pupils, study_of, wait_for
from relays import relayed
from stores import flow_run, from_prefect, manifest, mlflow_client, mlflow_runs, run_folders
from webhooks import listening

from manyarms.flows import run_study
from manyarms.flows.cli.status import report_status
from manyarms.flows.context import MADE_UP_NAME
from manyarms.flows.form import Form, changes_from
from manyarms.flows.hosting.login import chosen_login
from manyarms.tasks.workspace.failures import RunError
from manyarms.tasks.workspace.folders import Workspace, is_held

USER, PASSWORD = "ops", "made-up-secret"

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
            said = ""
            while "Ctrl-C" not in said:
                said += (line := process.stdout.readline().decode())
                assert line, said
            yield f"http://127.0.0.1:{prefect}", f"http://127.0.0.1:{mlflow}", said
        finally:
            family = process.children(recursive=True)
            listening = [each.laddr.ip for one in family for each in one.net_connections()]
            process.terminate()
            code = process.wait(90)
    assert code == 0
    assert not psutil.wait_procs(family, 5)[1]
    assert set(listening) == {"127.0.0.1"}


@pytest.fixture(scope="module")
def served(tmp_path_factory, alone, furnish):
    """One `serve` with a login, whose schedule has made one run and is then paused."""
    furnish(folder := tmp_path_factory.mktemp("served"))
    pupils().to_csv(folder / "maths.csv", index=False)
    schedule = '[schedule]\ncron = "* * * * * */5"\ntimezone = "Asia/Tokyo"'
    study = f'notify_url_env = "HOOK"\noutcome_model = "linear"{STUDY}{schedule}'
    eager = alone | {"PREFECT_SERVER_SERVICES_SCHEDULER_LOOP_SECONDS": "1"}
    eager |= {"MANYARMS_LOGIN": f"{USER}:{PASSWORD}"}
    with (
        listening() as (address, heard),
        serving(folder, eager | {"HOOK": address}, study) as (prefect, mlflow, said),
    ):
        url = f"{prefect}/api".replace("://", f"://{USER}:{PASSWORD}@")
        api = httpx.Client(base_url=url, timeout=60)
        deployment = api.get("/deployments/name/manyarms/maths").json()["id"]
        wait_for(lambda: any(folder.glob("scratch/active/*")) or run_folders(folder))
        status = report_status(str(folder))
        api.post(f"/deployments/{deployment}/pause_deployment").raise_for_status()
        yield SimpleNamespace(**locals())
    assert "RUNNING" not in [each.info.status for each in mlflow_runs(mlflow_client(folder))]
    assert "nothing is there to start it" in report_status(str(folder))
    assert not any(folder.glob("scratch/servers/*"))  # which held the password


@pytest.fixture
def shared_mlflow(served, monkeypatch):
    """A line to the server, which this process is set to use."""
    login = {"MLFLOW_TRACKING_USERNAME": USER, "MLFLOW_TRACKING_PASSWORD": PASSWORD}
    with relayed(served.mlflow) as line:
        variables = {"MLFLOW_TRACKING_URI": line.url, "MLFLOW_HTTP_REQUEST_MAX_RETRIES": "0"}
        for name, value in (login | variables).items():
            monkeypatch.setenv(name, value)
        yield line


def test_both_servers_ask_for_the_login(served):
    experiment = "api/2.0/mlflow/experiments/get?experiment_id=0"
    for address in (f"{served.prefect}/api/hello", f"{served.mlflow}/{experiment}"):
        logins = (None, (USER, "mistaken-secret"), (USER, PASSWORD))
        codes = [httpx.get(address, auth=each, timeout=60).status_code for each in logins]
        assert codes == [401, 401, 200]
    assert PASSWORD not in served.said and "can get in" not in served.said
    assert re.search(r"#/experiments/\d+/runs\?workflowType=machine_learning  \(maths", served.said)
    foreign = httpx.get(f"{served.prefect}/api/health", headers={"Origin": "http://elsewhere.test"})
    assert "access-control-allow-origin" not in foreign.headers


@pytest.mark.stress
def test_a_second_user_is_told_of_permission_and_can_name_an_experiment(
    run, data, served, shared_mlflow, monkeypatch
):
    second = {"username": "second", "password": "another-made-up-secret"}
    users = f"{served.mlflow}/api/2.0/mlflow/users/create"
    httpx.post(users, json=second, auth=(USER, PASSWORD), timeout=60).raise_for_status()
    for name, value in second.items():
        monkeypatch.setenv(f"MLFLOW_TRACKING_{name.upper()}", value)
    with pytest.raises(RunError, match=r'refused permission for the experiment "maths".*Set exp'):
        run(study_of(data, **QUICK))
    run(study_of(data, experiment="/second/maths", **QUICK))
    runs = mlflow_runs(MlflowClient(shared_mlflow.url), "/second/maths")
    assert [each.info.status for each in runs] == ["FINISHED"] * 2  # the refused one too
    assert {each.info.run_id for each in runs} == {
        manifest(folder)["mlflow_run_id"] for folder in run_folders(data.parent)
    }


def test_the_next_run_catches_mlflow_up(run, data, shared_mlflow, during_the_fit):
    pupils().assign(grade=[4, 5] * 750).to_csv(data, index=False)
    client, study = MlflowClient(shared_mlflow.url), study_of(data, name="late", **QUICK)
    during_the_fit(shared_mlflow.cut)
    with pytest.raises(RunError, match=r"MLflow server .* is down.*results are kept"):
        run(study.changed({"by": ["grade"]}))
    shared_mlflow.mend()
    assert [each.info.status for each in mlflow_runs(client, "late")] == ["RUNNING"]

    with pytest.raises(ValueError, match="has no column"):  # even one that fails
        run(study.changed({"outcome": "absent"}))
    missed, failed, *children = mlflow_runs(client, "late")
    assert (missed.info.status, failed.info.status) == ("FINISHED", "FAILED")
    assert missed.data.metrics["rows"] == 1500
    assert "report.html" in {each.path for each in client.list_artifacts(missed.info.run_id)}
    assert [(each.info.status, each.data.metrics["rows"]) for each in children] == [
        ("FINISHED", 750)
    ] * 2
    files = {each.path for each in client.list_artifacts(children[0].info.run_id)}
    assert files == {"effects.png", "tuning.csv", "validation.json"}
    assert {each.data.tags["mlflow.parentRunId"] for each in children} == {missed.info.run_id}
    assert not any(data.parent.glob("journal/arrears/*/*"))


def test_a_run_catches_up_itself_if_mlflow_is_back(
    run, data, shared_mlflow, during_the_fit, monkeypatch
):
    from manyarms.flows import study_flow

    during_the_fit(shared_mlflow.cut)
    monkeypatch.setattr(study_flow, "attach_summary", lambda text: shared_mlflow.mend())
    run(study_of(data, name="blip", **QUICK))
    (logged,) = mlflow_runs(MlflowClient(shared_mlflow.url), "blip")
    assert logged.info.status == "FINISHED" and "failure" not in logged.data.tags
    assert logged.data.metrics["rows"] == 1500


def test_a_schedule_publishes(served):
    assert "`manyarms serve` will start it" in served.status
    about = manifest(wait_for(lambda: run_folders(served.folder))[0])
    started = lambda: flow_run(served.url, about["prefect_run_id"])  # noqa: E731
    wait_for(lambda: started()["state_type"] == "COMPLETED")
    assert started()["auto_scheduled"] and not served.heard
    logged = f"{served.mlflow}/api/2.0/mlflow/runs/get?run_id={about['mlflow_run_id']}"
    assert httpx.get(logged, auth=(USER, PASSWORD)).json()["run"]["info"]["status"] == "FINISHED"


def test_a_run_beside_it_uses_its_servers(served, configured):
    with configured(None):
        done = run_study(served.folder / "maths.toml", served.folder, name="beside", folds=2)
    identifier = manifest(done.folder)["prefect_run_id"]
    assert flow_run(served.url, identifier)["state_type"] == "COMPLETED"
    assert served.mlflow in str(from_prefect(served.url, "artifacts", identifier))
    assert not (served.folder / "scratch" / "prefect-embedded.log").exists()


def start(served, flow="manyarms", **parameters):
    """Start a deployment once no run is going, as its form would, and give the new run's id."""
    states = {"flow_runs": {"state": {"type": {"any_": ["PENDING", "RUNNING", "CANCELLING"]}}}}
    if not parameters.pop("at_once", False):
        wait_for(lambda: not served.api.post("/flow_runs/filter", json=states).json())
    deployment = served.api.get(f"/deployments/name/{flow}/maths").json()["id"]
    body = {"parameters": parameters}
    answer = served.api.post(f"/deployments/{deployment}/create_flow_run", json=body)
    assert answer.is_success, answer.text
    return answer.json()["id"]


def ended(served, identifier):
    def state():
        found = flow_run(served.url, identifier)["state_type"]
        return found in ("COMPLETED", "CANCELLED", "FAILED", "CRASHED") and found

    return wait_for(state)


def test_a_run_that_is_submitted_while_the_database_is_written_to_is_made(served):
    later = {"state": {"type": "SCHEDULED", "state_details": {"scheduled_time": "2200-01-01"}}}
    database = served.folder / ".prefect" / "prefect.db"
    with closing(sqlite3.connect(database, timeout=60, check_same_thread=False)) as writer:
        writer.execute("BEGIN IMMEDIATE")
        finish = threading.Timer(1, writer.rollback)
        finish.start()
        answer = served.api.post(f"/deployments/{served.deployment}/create_flow_run", json=later)
        finish.join()
    assert answer.status_code == 201, answer.text
    served.api.delete(f"/flow_runs/{answer.json()['id']}").raise_for_status()


def test_an_amendment_is_started_from_its_form(served):
    first = wait_for(lambda: sorted(served.folder.glob("runs/maths/*")))[0]
    assert (
        ended(served, start(served, "manyarms-amend", run=first.name, reason="Late."))
        == "COMPLETED"
    )
    assert manifest(sorted(served.folder.glob("runs/maths/*"))[-1])["amends"]["run"] == first.name


def test_a_run_that_overlaps_says_why_it_is_cancelled_and_a_cancel_reaches_everywhere(served):
    workspace, client = Workspace.open(served.folder), mlflow_client(served.folder)
    wait_for(lambda: run_folders(served.folder))
    slow = start(served, options={"folds": 100})

    def logged():
        return [x for x in mlflow_runs(client) if x.data.tags["prefect_run_id"] == slow]

    wait_for(logged)
    with workspace.lock("runs"):  # which holds the first run up
        second = start(served, at_once=True)
        assert ended(served, second) == "CANCELLED"
    wait_for(lambda: "still going" in str(from_prefect(served.url, "logs", second)))
    served.api.post(f"/flow_runs/{slow}/set_state", json={"state": {"type": "CANCELLING"}})
    assert ended(served, slow) == "CANCELLED"
    wait_for(lambda: logged()[0].info.status == "KILLED", 30)
    wait_for(lambda: "cancelled in Prefect" in report_status(str(served.folder)), 30)
    assert not served.heard


@pytest.mark.stress
def test_a_run_from_the_form_is_named_and_tells_of_its_failure(served):
    wait_for(lambda: run_folders(served.folder))
    slots = f"/deployments/{served.deployment}"
    wait_for(lambda: not any(map(is_held, served.folder.glob("scratch/active/*/lock"))))
    (served.folder / "maths.csv").write_text("school,score\n")
    started = served.api.post(f"{slots}/create_flow_run", json={"name": "Sleek-Otter"}).json()["id"]
    assert [each["event"] for each in wait_for(lambda: served.heard)] == ["failed"]
    assert flow_run(served.url, started)["name"] == "outcome_model=linear"


def test_a_made_up_name_is_told_from_a_typed_one():
    assert all(map(MADE_UP_NAME.fullmatch, ["brave-otter", "Tasty-Red Ox", "mu4-barad-dur-ring"]))
    assert not any(map(MADE_UP_NAME.fullmatch, ["try the lasso", "try-the-lasso", "Final-Maths"]))


def test_a_password_that_mlflow_would_refuse_is_named(tmp_path, command, monkeypatch):
    monkeypatch.setenv("MANYARMS_LOGIN", "ops:short")
    code, _, said = command("serve", "--workspace", tmp_path)
    assert code == 2 and "at least 12 characters" in said and "ops:short" not in said


@pytest.mark.stress
def test_a_restart_resumes_the_schedule_and_closes_its_dead_runs(
    data, tmp_path, connected, prefect_url, furnish
):
    furnish(tmp_path)
    api, study = httpx.Client(base_url=prefect_url), STUDY + '[schedule]\ncron = "0 6 1 1 *"'
    deployment = lambda: api.get("/deployments/name/manyarms/maths").json()  # noqa: E731
    remote = connected | {"MLFLOW_TRACKING_URI": f"sqlite:///{tmp_path}/mlflow_runs/mlflow.db"}
    with serving(tmp_path, remote, study, "--work-pool", "analysts"):
        assert "has no worker" in manyarms("status", cwd=tmp_path, env=remote).stdout
    # What a kill leaves: a run that was taken up, and never started.
    stuck = api.post(f"/deployments/{deployment()['id']}/create_flow_run", json={}).json()["id"]
    api.post(f"/flow_runs/{stuck}/set_state", json={"state": {"type": "PENDING"}})
    api.patch(f"/deployments/{deployment()['id']}", json={"concurrency_limit": 1})  # as before
    with serving(tmp_path, remote, study):
        assert flow_run(prefect_url, stuck)["state_type"] == "CRASHED"
        assert deployment()["global_concurrency_limit"] is None  # whose lease a restart would end
        wait_for(lambda: deployment()["status"] == "READY")
    assert deployment()["paused"]
    with serving(tmp_path, remote, study, "--work-pool", "analysts"):
        assert not deployment()["paused"] and deployment()["schedules"][0]["active"]


def test_a_busy_port_is_named(tmp_path, command):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        ports = ["--prefect-port", free_port(), "--mlflow-port", port]
        code, _, said = command("serve", *ports, "--workspace", tmp_path)
    assert code == 2 and f"Port {port} is in use" in said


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
def test_from_the_form_to_a_comparison_in_mlflow(data, tmp_path, alone, furnish):
    """Set MANYARMS_SCREENSHOTS to a folder to keep pictures of each page."""
    from playwright.sync_api import expect, sync_playwright

    pictures = Path(os.environ.get("MANYARMS_SCREENSHOTS", tmp_path))
    flags = ["--disable-background-networking", *["--no-sandbox"] * (os.geteuid() == 0)]
    expect.set_options(timeout=60_000)
    furnish(tmp_path)
    with serving(tmp_path, alone, STUDY) as (prefect, _, said), sync_playwright() as driver:
        assert manyarms("run", "maths.toml", cwd=tmp_path, env=alone).returncode == 0
        browser = driver.chromium.launch(executable_path=shutil.which("chromium"), args=flags)
        login = Path(re.search(r"USER:PASSWORD is in (.+)", said)[1]).read_text().strip()
        user, _, password = login.partition(":")
        context = browser.new_context(
            viewport={"width": 1280, "height": 800},
            http_credentials={"username": user, "password": password},
        )
        context.route(re.compile(r"^https?://(?!127\.0\.0\.1)"), lambda route: route.abort())
        page = context.new_page()
        page.goto(re.search(r"MLflow: +(\S+)", said)[1])
        expect(page.get_by_role("link", name="defaults")).to_be_visible()
        page.goto(prefect)
        page.locator("input[type=password]").fill(login)
        page.keyboard.press("Enter")
        page.get_by_role("link", name="Deployments").click()
        page.get_by_role("link", name="maths", exact=True).first.click()
        page.get_by_role("button", name="Run", exact=True).click()
        page.get_by_text("Custom run").click()
        page.get_by_role("button", name="Select Method").click()
        page.get_by_role("option", name="lasso").click()
        page.get_by_role("textbox", name="Sparsity").fill("0.5")
        assert MADE_UP_NAME.fullmatch(page.get_by_role("textbox", name="Run Name").input_value())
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


def test_without_a_chosen_login_one_is_made_and_kept_in_private(tmp_path, monkeypatch):
    monkeypatch.delenv("MANYARMS_LOGIN", raising=False)
    login, place = chosen_login(Workspace.open(tmp_path))
    assert chosen_login(Workspace.open(tmp_path)) == (login, place)
    assert Path(place).read_text().strip() == login and not Path(place).stat().st_mode & 0o077
    assert chosen_login(Workspace.open(tmp_path / "other"))[0] != login
