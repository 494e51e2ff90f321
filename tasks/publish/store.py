"""Where MLflow keeps its records: the configured server, or a SQLite file in the workspace."""

import os
import re
import sqlite3
from contextlib import closing
from pathlib import Path
from urllib.parse import urlsplit

from manyarms.sql import statement
from manyarms.tasks.workspace.folders import Workspace, whole

UI_VARIABLE = "MANYARMS_MLFLOW_UI"  # how `manyarms serve` tells its runs of another port
MLFLOW_PORT = 5000
ARTIFACTS = re.compile(r"^file:.*/mlflow_runs/artifacts(?=/|$)")  # of any workspace


def configured_uri() -> str | None:
    return os.environ.get("MLFLOW_TRACKING_URI") or None


def is_remote() -> bool:
    return (configured_uri() or "").startswith(("http:", "https:", "databricks"))


def tracking_uri(workspace: Workspace) -> str:
    """Processes that create the store together ruin it, so one does, under another name."""
    if uri := configured_uri():
        return uri
    database = workspace.mlflow / "mlflow.db"
    root = artifact_root(workspace)
    with workspace.lock("mlflow"):
        if not database.exists():
            from mlflow import MlflowClient

            with whole(database, workspace.scratch) as draft:
                MlflowClient(_sqlite_uri(draft.as_posix())).search_experiments()
                with closing(sqlite3.connect(draft)) as connection, connection:
                    connection.execute(statement("place_default_experiment"), {"root": root})
        _follow_move(database, root)
    return _sqlite_uri(database.as_posix())


def _follow_move(database: Path, root: str) -> None:
    def moved(address: str | None) -> str | None:
        return address and ARTIFACTS.sub(lambda _: root, address)

    with closing(sqlite3.connect(database, timeout=60)) as connection:
        connection.create_function("moved", 1, moved, deterministic=True)
        connection.executescript(statement("move_artifacts"))


def artifact_root(workspace: Workspace) -> str:
    return (workspace.mlflow / "artifacts").as_uri()


def mlflow_ui() -> str:
    """The address of the UI, without any password."""
    if is_remote():
        parts = urlsplit(configured_uri())
        return f"{parts.scheme!s}://{str(parts.netloc).rpartition('@')[2]}{parts.path!s}".rstrip(
            "/"
        )
    return os.environ.get(UI_VARIABLE, f"http://127.0.0.1:{MLFLOW_PORT}")


def mlflow_page(route: str) -> str:
    """Without the query, the UI opens on its view for language models."""
    return f"{mlflow_ui()}/#/{route}?workflowType=machine_learning"


def _sqlite_uri(path: str) -> str:
    return f"sqlite:///{path}"
