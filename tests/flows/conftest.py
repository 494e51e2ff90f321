import os

import pytest
from records import pupils

from manyarms.flows.hosting.servers import prefect_api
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
