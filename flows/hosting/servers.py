"""Start Prefect's and MLflow's servers on loopback, or use those that are configured."""

import os
import socket
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from urllib.parse import urlsplit

import httpx

from manyarms.estimation.errors import InputError
from manyarms.flows.hosting.environment import HOST, PREFECT_PORT
from manyarms.flows.hosting.tether import tethered
from manyarms.tasks.publish import store
from manyarms.tasks.workspace.failures import RunError
from manyarms.tasks.workspace.folders import Workspace

START_LIMIT = 300  # seconds; the first start creates a database
NOT_EMBEDDED = (
    *("SCHEDULER", "LATE_RUNS", "FOREMAN", "PAUSE_EXPIRATIONS", "CANCELLATION_CLEANUP"),
    *("TRIGGERS", "REPOSSESSOR"),
)
PLAIN_MLFLOW = {
    "MLFLOW_ENABLE_AI_GATEWAY": "false",
    "MLFLOW_SERVER_ENABLE_JOB_EXECUTION": "false",
    "PATH": "",  # it needs no other program, and if it finds Docker it contacts the daemon
}


@contextmanager
def prefect_api(
    workspace: Workspace,
    port: int | None = None,
    meanwhile: Callable[[], object] = lambda: None,
    home: Path | None = None,
) -> Iterator[str]:
    """Point Prefect at a server, and give its UI's address.

    Without a `port` the server is embedded: it has no UI and lasts for one run. `meanwhile` is
    called while it starts. `home` is where it keeps its state, unless PREFECT_HOME says.
    """
    from prefect.settings import (
        PREFECT_API_URL,
        PREFECT_UI_URL,
        get_current_settings,
        temporary_settings,
    )

    settings = get_current_settings()
    if settings.api.url:
        meanwhile()
        _check_configured(settings.api.url)
        yield str(settings.ui_url)
        return

    ui, address = f"http://{HOST}:{port or PREFECT_PORT}", f"http://{HOST}:{port or _free_port()}"
    variables = {
        "PREFECT_UI_API_URL": "/api",
        "PREFECT_UI_STATIC_DIRECTORY": str(workspace.prefect / "ui"),
        "PREFECT_SERVER_API_CORS_ALLOWED_ORIGINS": address,  # Prefect's default is any web page
    }
    variables["PREFECT_HOME"] = os.environ.get("PREFECT_HOME") or str(home or settings.home)
    if (
        port is None
    ):  # it must not schedule runs, nor act on those of a server that shares its state
        variables |= {f"PREFECT_SERVER_SERVICES_{name}_ENABLED": "false" for name in NOT_EMBEDDED}
    command = [sys.executable, "-m", "prefect", "--no-prompt", "server", "start", "--host", HOST]
    command += ["--port", address.rpartition(":")[2], "--ui" if port else "--no-ui"]
    command += ["--log-level", "ERROR", "--analytics-off"]
    log = workspace.scratch / f"prefect-{'server' if port else 'embedded'}.log"
    Path(variables["PREFECT_HOME"]).mkdir(parents=True, exist_ok=True)
    with ExitStack() as stack:
        with workspace.lock("prefect"):  # two servers must not create the database together
            server = stack.enter_context(tethered(command, variables, log))
            meanwhile()
            wait_until_up(f"{address}/api/health", server, log)
        stack.enter_context(
            temporary_settings({PREFECT_API_URL: f"{address}/api", PREFECT_UI_URL: ui})
        )
        stack.callback(_send_remaining_records)
        yield ui


@contextmanager
def mlflow_ui(workspace: Workspace, port: int) -> Iterator[Callable[[], None]]:
    """Start the UI unless a server is configured. What is yielded waits until it answers."""
    if store.is_remote():
        yield lambda: None
        return
    address = os.environ[store.UI_VARIABLE] = f"http://{HOST}:{port}"
    command = [sys.executable, "-m", "mlflow", "server", "--host", HOST, "--port", str(port)]
    command += ["--workers", "1", "--no-serve-artifacts"]
    command += ["--default-artifact-root", store.artifact_root(workspace)]
    variables = PLAIN_MLFLOW | {"MLFLOW_BACKEND_STORE_URI": store.tracking_uri(workspace)}
    log = workspace.scratch / "mlflow-server.log"
    with tethered(command, variables, log) as server:
        yield lambda: wait_until_up(f"{address}/health", server, log)


def check_port(port: int, flag: str) -> None:
    with socket.socket() as probe:
        probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, os.name == "posix")
        try:
            probe.bind((HOST, port))
        except (OSError, OverflowError):
            raise InputError(
                f"Port {port} is in use or not allowed. Stop what is using it, or choose another "
                f"with {flag}."
            ) from None


def _free_port() -> int:
    with socket.socket() as probe:
        probe.bind((HOST, 0))
        return probe.getsockname()[1]


def wait_until_up(url: str, server: subprocess.Popen[bytes], log: Path) -> None:
    deadline = time.monotonic() + START_LIMIT
    with httpx.Client(trust_env=False) as client:
        while server.poll() is None and time.monotonic() < deadline:
            try:
                if client.get(url).is_success:
                    return
            except httpx.TransportError:
                pass
            time.sleep(0.1)
    raise RunError(f"A server did not start. If the disk is not full, {log} says why.")


def _check_configured(url: str) -> None:
    from prefect import get_client

    with get_client(sync_client=True) as client:
        if client.api_healthcheck() is not None:
            raise RunError(
                f"The Prefect server at {urlsplit(url).netloc.rpartition('@')[2]} does not answer. "
                "Start it, or unset PREFECT_API_URL to use the embedded one."
            )


def _send_remaining_records() -> None:
    """Prefect sends task states and logs in the background, and the server is about to go."""
    from prefect.events.worker import EventsWorker
    from prefect.logging.handlers import APILogWorker

    APILogWorker.drain_all(timeout=10)
    EventsWorker.drain_all(timeout=10)
