"""Settings that must be in place before Prefect, MLflow or Great Expectations is imported."""

import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from urllib.request import getproxies

from manyarms.tasks.workspace.folders import Workspace

HOST, PREFECT_PORT = "127.0.0.1", 4200
QUIET_PREFECT = {
    "PREFECT_LOGGING_HANDLERS_CONSOLE_LEVEL": "CRITICAL",
    "PREFECT_LOGGING_INTERNAL_LEVEL": "CRITICAL",
}

DEFAULTS = {
    # Records are confidential, so nothing phones home.
    "DO_NOT_TRACK": "true",
    "GX_ANALYTICS_ENABLED": "false",
    "MLFLOW_DISABLE_TELEMETRY": "true",
    "MLFLOW_MODEL_CATALOG_URI": "",
    "PREFECT_CLOUD_ENABLE_ORCHESTRATION_TELEMETRY": "false",
    "PREFECT_SERVER_ANALYTICS_ENABLED": "false",
    "PREFECT_SERVER_UI_SHOW_PROMOTIONAL_CONTENT": "false",
    # MLflow would wait minutes for a server that is down or silent.
    "MLFLOW_HTTP_REQUEST_TIMEOUT": "10",
    "MLFLOW_HTTP_REQUEST_MAX_RETRIES": "2",
    "MLFLOW_HTTP_REQUEST_BACKOFF_FACTOR": "1",
    # Runs that start together share one SQLite file.
    "PREFECT_SERVER_DATABASE_TIMEOUT": "60",
    # No library noise. Prefect's logs still reach its server, where a run's page shows them.
    "MLFLOW_LOGGING_LEVEL": "CRITICAL",
    "MLFLOW_SUPPRESS_PRINTING_URL_TO_STDOUT": "true",
    **QUIET_PREFECT,
}
OTHERS_CHANGED = (
    *("no_proxy", "http_proxy", "https_proxy"),
    *("KMP_DUPLICATE_LIB_OK", "KMP_INIT_AT_FORK"),  # by imports
)
_LENDING, _BORROWERS, _BEFORE = threading.Lock(), list[None](), dict[str, str | None]()


def set_defaults() -> None:
    """Set the libraries' environment variables, unless the user has set them."""
    for name, value in DEFAULTS.items():
        os.environ.setdefault(name, value)


def enter(folder: str | Path) -> Workspace:
    """Keep Prefect's state in the workspace, while still reading the user's own profiles."""
    workspace = Workspace.open(folder)
    set_defaults()
    profiles = Path.home() / ".prefect" / "profiles.toml"
    if "PREFECT_HOME" not in os.environ:
        if profiles.exists():
            os.environ.setdefault("PREFECT_PROFILES_PATH", str(profiles))
        os.environ["PREFECT_HOME"] = str(workspace.prefect)
    _send_no_proxy_to_loopback()
    return workspace


@contextmanager
def borrowed_environment() -> Iterator[None]:
    """Set the defaults for as long as any run in this process needs them, and then restore all."""
    with _LENDING:
        if not _BORROWERS:
            _BEFORE.update({name: os.environ.get(name) for name in (*DEFAULTS, *OTHERS_CHANGED)})
            for name in DEFAULTS.keys() - QUIET_PREFECT.keys():  # which would outlast the run
                os.environ.setdefault(name, DEFAULTS[name])
            _send_no_proxy_to_loopback()
        _BORROWERS.append(None)
    try:
        yield
    finally:
        with _LENDING:
            _BORROWERS.pop()
            for name, value in () if _BORROWERS else _BEFORE.items():
                os.environ.pop(name, None)
                os.environ.update({} if value is None else {name: value})


def _send_no_proxy_to_loopback() -> None:
    """Keep any proxy from being sent what is meant for our own servers."""
    if not (proxies := getproxies()):
        return
    # Once any of these variables is set, Python no longer asks Windows or macOS for their proxies.
    for scheme in proxies.keys() & {"http", "https"}:
        os.environ.setdefault(f"{scheme}_proxy", proxies[scheme])
    if (direct := proxies.get("no")) != "*":
        os.environ["no_proxy"] = f"{direct},{HOST}" if direct else HOST
