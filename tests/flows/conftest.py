"""Whole runs are made in this process, on one real Prefect server and a copied MLflow store."""

import logging
import os
import shutil
import sqlite3
from contextlib import closing, contextmanager

import pytest
from matplotlib.figure import Figure
from records import pupils
from stores import run_folders

from manyarms.flows.hosting.servers import prefect_api
from manyarms.flows.run_request import RunRequest
from manyarms.tasks.publish.store import tracking_uri, without_login
from manyarms.tasks.workspace.folders import Workspace


@pytest.fixture(scope="session")
def prefect_url(tmp_path_factory):
    """The embedded server's address, with its login."""
    from prefect import settings

    home, workspace = os.environ["PREFECT_HOME"], Workspace.open(tmp_path_factory.mktemp("server"))
    own = {settings.PREFECT_HOME: home, settings.PREFECT_LOCAL_STORAGE_PATH: f"{home}/storage"}
    with prefect_api(workspace), settings.temporary_settings(own):
        with (
            closing(sqlite3.connect(f"{home}/prefect.db")) as live,
            closing(sqlite3.connect(f"{home}/empty.db")) as empty,
        ):
            live.backup(empty)
        api = settings.get_current_settings().api
        yield api.url.replace("://", f"://{api.auth_string.get_secret_value()}@")


@pytest.fixture(scope="session")
def empty_store(tmp_path_factory):
    workspace = Workspace.open(tmp_path_factory.mktemp("empty"))
    tracking_uri(workspace)
    return workspace.mlflow


@pytest.fixture(scope="session")
def furnish(prefect_url, empty_store):
    """Gives a workspace both databases, which are slow to create."""

    def copy_to(folder):
        shutil.copytree(empty_store, folder / "mlflow_runs")
        (folder / ".prefect").mkdir()
        shutil.copy(f"{os.environ['PREFECT_HOME']}/empty.db", folder / ".prefect" / "prefect.db")

    return copy_to


@pytest.fixture(scope="session")
def alone():
    """The environment of a user who has configured nothing."""
    return {name: value for name, value in os.environ.items() if name != "PREFECT_HOME"}


@pytest.fixture
def connected(prefect_url):
    login = prefect_url.partition("://")[2].partition("@")[0]
    url = without_login(prefect_url)
    return os.environ | {"PREFECT_API_URL": url, "PREFECT_API_AUTH_STRING": login}


@pytest.fixture
def configured(prefect_url):
    """Sets PREFECT_API_URL or none, and no other login, as for a new process."""
    from prefect import settings

    from manyarms.flows.hosting.backlog import send_backlog

    @contextmanager
    def with_url(url):
        send_backlog()
        names = [
            settings.PREFECT_API_URL,
            settings.PREFECT_UI_URL,
            settings.PREFECT_API_AUTH_STRING,
        ]
        values = [url, url and url.removesuffix("/api"), None]
        with settings.temporary_settings(dict(zip(names, values, strict=True))):
            yield

    return with_url


@pytest.fixture
def data(tmp_path):
    pupils().to_csv(tmp_path / "maths.csv", index=False)
    return tmp_path / "maths.csv"


@pytest.fixture
def with_plots():
    """For a test that needs them. They take half of a small run's time, so others' are blank."""


@pytest.fixture(autouse=True)
def _blank_plots(request, monkeypatch):
    if "with_plots" not in request.fixturenames:
        save = Figure.savefig
        monkeypatch.setattr(Figure, "savefig", lambda _, *a, **k: save(Figure((1, 1)), *a, **k))


@pytest.fixture
def run(prefect_url, tmp_path, empty_store, caplog, monkeypatch):
    from manyarms.flows.study_flow import start_study  # Prefect reads its home when imported

    shutil.copytree(empty_store, tmp_path / "mlflow_runs")
    monkeypatch.setattr(logging.getLogger("manyarms"), "propagate", True)
    caplog.set_level("INFO", "manyarms")

    def start(study, dask=None):
        caplog.clear()
        start_study(study, Workspace.open(tmp_path), RunRequest(dask), lambda published: None)
        return run_folders(tmp_path)[-1]

    return start


@pytest.fixture
def during_the_fit(monkeypatch):
    """Has a function called in a run's last stage."""
    from manyarms.estimation import stages

    real = stages.sparse_regression

    def arrange(action):
        monkeypatch.setattr(stages, "sparse_regression", lambda *given: (action(), real(*given))[1])

    return arrange


@pytest.fixture
def command(monkeypatch, capsys):
    """The command line in this process: its exit code, and what it printed and logged."""
    from manyarms.flows.cli import main as cli

    ours = logging.getLogger("manyarms")

    def call(*arguments):
        capsys.readouterr()
        with pytest.MonkeyPatch.context() as patch:
            for name in ("handlers", "propagate", "level"):
                patch.setattr(ours, name, getattr(ours, name))
            patch.setattr(cli.signal, "signal", lambda *given: None)
            return cli.main([*map(str, arguments)]), *capsys.readouterr()

    return call
