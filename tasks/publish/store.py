"""Where MLflow keeps its records: the configured server, or a SQLite file in the workspace."""

import os
import re
import sqlite3
from contextlib import closing
from pathlib import Path

from manyarms.sql import statement
from manyarms.tasks.workspace.failures import is_disk_full
from manyarms.tasks.workspace.folders import Workspace, whole
from manyarms.tasks.workspace.serving import served

UI_VARIABLE = "MANYARMS_MLFLOW_UI"  # how `manyarms serve` tells its runs of another port
MLFLOW_PORT = 5000
ARTIFACTS = re.compile(r"^file:.*/mlflow_runs/artifacts(?=/|$)")  # of any workspace
LOGIN = re.compile(r"(?<=://)([^/]*)@")  # in an address


def configured_uri() -> str | None:
    """Give the address of MLflow's store that the environment sets, if it sets one."""
    return os.environ.get("MLFLOW_TRACKING_URI") or None


def is_remote() -> bool:
    """Say whether MLflow is a server that the environment names."""
    return (configured_uri() or "").startswith(("http:", "https:", "databricks"))


def tracking_uri(workspace: Workspace) -> str:
    """Give the address of MLflow's store, and create the workspace's own if it is needed.

    Processes that create the store together ruin it, so one does, under another name.
    """
    if uri := configured_uri():
        return uri
    database = workspace.mlflow / "mlflow.db"
    root = artifact_root(workspace)
    with workspace.lock("mlflow"):
        if not database.exists():
            from mlflow.store.tracking.sqlalchemy_store import SqlAlchemyStore

            with whole(database, workspace.scratch) as draft:
                # MLflow keeps the database open, and Windows cannot rename an open file.
                SqlAlchemyStore(_sqlite_uri(draft.as_posix()), root).engine.dispose()
        _follow_move(database, root)
    return _sqlite_uri(database.as_posix())


def _follow_move(database: Path, root: str) -> None:
    """Point MLflow's runs at the files' new folder, after the workspace has moved.

    This is the one direct edit of MLflow's tables, since it has no way to do that itself.
    """

    def moved(address: str | None) -> str | None:
        return address and ARTIFACTS.sub(lambda _: root, address)

    with closing(sqlite3.connect(database, timeout=60)) as connection:
        connection.create_function("moved", 1, moved, deterministic=True)
        connection.executescript(statement("session/move_artifacts"))


def artifact_root(workspace: Workspace) -> str:
    """Give the address of the folder in which MLflow keeps the runs' files."""
    return (workspace.mlflow / "artifacts").as_uri()


def without_login(address: str) -> str:
    """Take any user and password out of an address."""
    return LOGIN.sub("", address, count=1)


def mlflow_ui(workspace: Workspace | None = None) -> str:
    """Give the address of MLflow's UI, without any password."""
    if is_remote():
        return without_login(str(configured_uri())).partition("?")[0].rstrip("/")
    running = [each.mlflow for each in served(workspace)] if workspace else []
    return os.environ.get(UI_VARIABLE) or next(iter(running), f"http://127.0.0.1:{MLFLOW_PORT}")


def mlflow_page(route: str, workspace: Workspace | None = None) -> str:
    """Give the address of a page of MLflow's UI.

    Without the query, the UI opens on its view for language models.
    """
    return f"{mlflow_ui(workspace)}/#/{route}?workflowType=machine_learning"


def explain_fault(error: Exception, experiment: str) -> str:
    """Explain a fault of MLflow's in our own words, since its own may hold a password."""
    from mlflow.exceptions import MlflowException

    where = f"The MLflow server {mlflow_ui()}" if is_remote() else "The MLflow store"
    status = error.get_http_status_code() if isinstance(error, MlflowException) else None
    if status == 401:
        return (
            f"{where} refused the login. Set MLFLOW_TRACKING_USERNAME and MLFLOW_TRACKING_PASSWORD."
        )
    if status == 403 and experiment:
        return (
            f'{where} refused permission for the experiment "{experiment}", which may be another '
            "user's. Set experiment, in the study file or with --experiment, to a name of your own."
        )
    if status == 403:
        return f"{where} refused permission."
    cause = "the disk is full" if is_disk_full(error) else type(error).__name__
    return f"{where} is down or cannot be written ({cause})."


def _sqlite_uri(path: str) -> str:
    return f"sqlite:///{path}"
