import logging
import os
import shutil

import pytest
from records import pupils
from stores import run_folders

from manyarms.flows.hosting.servers import prefect_api
from manyarms.tasks.publish.store import tracking_uri
from manyarms.tasks.workspace.folders import Workspace


@pytest.fixture(scope="session")
def prefect_url(tmp_path_factory):
    """One real server for the tests that need not start their own."""
    from prefect.settings import PREFECT_HOME, get_current_settings, temporary_settings

    with prefect_api(Workspace.open(tmp_path_factory.mktemp("server"))):
        url = get_current_settings().api.url
        with temporary_settings({PREFECT_HOME: os.environ["PREFECT_HOME"]}):
            yield url


@pytest.fixture
def alone():
    """The environment of a user who has configured nothing."""
    return {name: value for name, value in os.environ.items() if name != "PREFECT_HOME"}


@pytest.fixture
def connected(prefect_url):
    return os.environ | {"PREFECT_API_URL": prefect_url}


@pytest.fixture
def data(tmp_path):
    pupils().to_csv(tmp_path / "maths.csv", index=False)
    return tmp_path / "maths.csv"


@pytest.fixture(scope="session")
def empty_store(tmp_path_factory):
    workspace = Workspace.open(tmp_path_factory.mktemp("empty"))
    tracking_uri(workspace)
    return workspace.mlflow


@pytest.fixture
def run(prefect_url, tmp_path, empty_store, caplog, monkeypatch):
    from manyarms.flows.study_flow import start_study  # Prefect reads its home when imported

    shutil.copytree(empty_store, tmp_path / "mlflow_runs")
    monkeypatch.setattr(logging.getLogger("manyarms"), "propagate", True)
    caplog.set_level("INFO", "manyarms")

    def start(study):
        caplog.clear()
        start_study(study, Workspace.open(tmp_path), None, None, lambda published: None)
        return run_folders(tmp_path)[-1]

    return start
