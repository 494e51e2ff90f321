"""Where MLflow keeps its records: the configured server, or a SQLite file in the workspace."""

import os
from urllib.parse import urlsplit

from manyarms.tasks.workspace.folders import Workspace, whole

UI_VARIABLE = "MANYARMS_MLFLOW_UI"  # how `manyarms serve` tells its runs of another port
MLFLOW_PORT = 5000


def configured_uri() -> str | None:
    return os.environ.get("MLFLOW_TRACKING_URI") or None


def is_remote() -> bool:
    return (configured_uri() or "").startswith(("http:", "https:", "databricks"))


def tracking_uri(workspace: Workspace) -> str:
    """Processes that create the store together ruin it, so one does, under another name."""
    if uri := configured_uri():
        return uri
    database = workspace.mlflow / "mlflow.db"
    with workspace.lock("mlflow"):
        if not database.exists():
            from mlflow.store.tracking.sqlalchemy_store import SqlAlchemyStore

            with whole(database, workspace.scratch) as draft:
                store = SqlAlchemyStore(_sqlite_uri(draft.as_posix()), artifact_root(workspace))
                store.engine.dispose()
    return _sqlite_uri(database.as_posix())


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
