import gc
import os

import pytest
from hypothesis import HealthCheck, settings

from manyarms.flows.hosting.environment import set_defaults

# The tests start their own servers, and must never reach those of whoever runs them.
for name in [name for name in os.environ if name.startswith(("PREFECT_", "MLFLOW_"))]:
    del os.environ[name]
os.environ["PREFECT_PROFILES_PATH"] = os.devnull
os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"
set_defaults()

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=40,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")

gc.set_threshold(200_000)  # the libraries hold millions of objects, which each search would visit


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """A file's tests share a worker. So do all the flows', which then start one Prefect server."""
    for item in items:
        is_flow = item.path.parent.name == "flows"
        item.add_marker(pytest.mark.xdist_group("flows" if is_flow else item.path.stem))


@pytest.fixture(scope="session", autouse=True)
def _prefect_home(tmp_path_factory):
    os.environ["PREFECT_HOME"] = str(tmp_path_factory.mktemp("prefect_home"))
