"""Start Prefect's and MLflow's servers on loopback, or use those that are configured."""

import os
import socket
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import httpx

from manyarms.estimation.errors import InputError
from manyarms.flows.hosting import prefect_server
from manyarms.flows.hosting.child_process import child_server
from manyarms.flows.hosting.environment import HOST, PREFECT_PORT
from manyarms.flows.hosting.login import mlflow_login, random_login
from manyarms.tasks.publish import store
from manyarms.tasks.workspace.failures import RunError
from manyarms.tasks.workspace.folders import Workspace
from manyarms.tasks.workspace.serving import served

START_LIMIT = 300  # seconds; the first start creates a database
NOT_EMBEDDED = (
    *("SCHEDULER", "LATE_RUNS", "FOREMAN", "PAUSE_EXPIRATIONS", "CANCELLATION_CLEANUP"),
    *("TRIGGERS", "REPOSSESSOR"),
)
EMBEDDED = {
    # It must not schedule runs, nor act on those of a server that shares its state.
    **{f"PREFECT_SERVER_SERVICES_{name}_ENABLED": "false" for name in NOT_EMBEDDED},
    # Its start is waited for, and no run uses a block.
    "PREFECT_API_BLOCKS_REGISTER_ON_START": "false",
    "PREFECT_MEMOIZE_BLOCK_AUTO_REGISTRATION": "false",
}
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
    login: str | None = None,
) -> Iterator[str]:
    """Point Prefect at a server, and give its UI's address.

    That is the configured one, or a new one on `port`. Failing both, it is that of a running
    `manyarms serve`, or an embedded one, which has no UI and lasts for one run. `meanwhile` is
    called while it starts. `home` is where it keeps its state, unless PREFECT_HOME says.
    """
    from prefect.settings import get_current_settings

    settings = get_current_settings()
    meanwhile = cache(meanwhile)  # once
    with ExitStack() as stack:
        if api := settings.api.url:
            ui, written = str(settings.ui_url), store.LOGIN.search(api)
            login = unquote(written[1]) if written else None
        elif port is None and (running := _running(workspace)):
            ui, login = running
            api = f"{ui}/api"
        else:
            if secret := settings.server.api.auth_string:  # Prefect's own setting
                login = login or secret.get_secret_value()
            login = login if port else random_login()  # other users could reach it too
            home = Path(os.environ.get("PREFECT_HOME") or home or settings.home)
            api = stack.enter_context(_own_server(workspace, port, meanwhile, home, login))
            ui = f"http://{HOST}:{port or PREFECT_PORT}"
        stack.enter_context(_pointed_at(api, ui := store.without_login(ui), login))
        meanwhile()
        yield ui


def _running(workspace: Workspace) -> tuple[str, str | None] | None:
    """Give the address and login of the server that `manyarms serve` has, if it is up."""
    for each in served(workspace):
        if each.prefect and _answers(f"{each.prefect}/api/health"):
            return each.prefect, each.login
    return None


@contextmanager
def _pointed_at(api: str, ui: str, login: str | None) -> Iterator[None]:
    """Point Prefect's client at a server for the length of the block.

    A login is kept out of the addresses, which are printed, logged and linked to.
    """
    from prefect import settings

    from manyarms.flows.hosting.backlog import send_backlog
    from manyarms.flows.hosting.outage import check_prefect

    changes: dict[Any, str] = {settings.PREFECT_API_URL: store.without_login(api)}
    changes[settings.PREFECT_UI_URL] = ui
    changes |= {settings.PREFECT_API_AUTH_STRING: login} if login else {}
    with settings.temporary_settings(changes):
        check_prefect()
        try:
            yield
        finally:
            send_backlog()


@contextmanager
def _own_server(
    workspace: Workspace,
    port: int | None,
    meanwhile: Callable[[], object],
    home: Path,
    login: str | None,
) -> Iterator[str]:
    address = f"http://{HOST}:{port or _free_port()}"
    variables = {
        "PREFECT_HOME": str(home),
        "PREFECT_UI_API_URL": "/api",
        "PREFECT_UI_STATIC_DIRECTORY": str(workspace.prefect / "ui"),
        "PREFECT_SERVER_API_CORS_ALLOWED_ORIGINS": address,  # Prefect's default is any web page
        **({"PREFECT_SERVER_API_AUTH_STRING": login} if login else {}),
        **({} if port else EMBEDDED),
    }
    command = [sys.executable, prefect_server.__file__]  # by its path, to import nothing more
    command += ["--no-prompt", "server", "start", "--host", HOST]
    command += ["--port", address.rpartition(":")[2], "--ui" if port else "--no-ui"]
    command += ["--log-level", "ERROR", "--analytics-off"]
    log = workspace.scratch / f"prefect-{'server' if port else 'embedded'}.log"
    home.mkdir(mode=0o700, parents=True, exist_ok=True)
    with ExitStack() as stack:
        with workspace.lock("prefect"):  # two servers must not create the database together
            server = stack.enter_context(child_server(command, variables, log))
            meanwhile()
            wait_until_up(f"{address}/api/health", server, log)
        yield f"{address}/api"


@contextmanager
def mlflow_ui(
    workspace: Workspace, port: int, login: str | None = None
) -> Iterator[Callable[[], None]]:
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
    with ExitStack() as stack:
        if login:
            command += ["--app-name", "basic-auth"]
            variables |= stack.enter_context(mlflow_login(login, workspace.servers))
        server = stack.enter_context(child_server(command, variables, log))
        yield lambda: wait_until_up(f"{address}/health", server, log)


def check_port(port: int, flag: str) -> None:
    """Raise an error that names the `flag` to change, if a port cannot be used."""
    with socket.socket() as probe:
        probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, os.name == "posix")
        try:
            probe.bind((HOST, port))
        except (OSError, OverflowError):
            raise InputError(
                "Port {} is in use or not allowed. Stop what is using it, or choose another with "
                "{}.",
                port,
                flag,
            ) from None


def _free_port() -> int:
    with socket.socket() as probe:
        probe.bind((HOST, 0))
        return probe.getsockname()[1]


def wait_until_up(url: str, server: subprocess.Popen[bytes], log: Path) -> None:
    """Wait for a server to answer, and raise an error that names its log if it never does."""
    deadline = time.monotonic() + START_LIMIT
    while server.poll() is None and time.monotonic() < deadline:
        if _answers(url):
            return
        time.sleep(0.05)
    raise RunError(f"A server did not start. If the disk is not full, {log} says why.")


def _answers(url: str) -> bool:
    """Say whether one of our own servers answers. They have no certificate to check."""
    try:
        return httpx.get(url, trust_env=False, verify=False).is_success
    except httpx.TransportError:
        return False
