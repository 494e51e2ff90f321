"""One login for the two servers of `manyarms serve`, through the mechanism that each has."""

import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

from manyarms.estimation.errors import InputError
from manyarms.tasks.workspace.folders import Workspace, whole

LOGIN_VARIABLE = "MANYARMS_LOGIN"
SHORTEST = 12  # characters of a password that MLflow accepts
MLFLOW_SETTINGS = """[mlflow]
default_permission = READ
database_uri = sqlite:///{folder}/users.db
auth_cache_ttl_seconds = 60
"""


def chosen_login(workspace: Workspace) -> tuple[str, str]:
    """Give the login, and where it is kept. Unless the environment has one, a private file does."""
    login, place = os.environ.get(LOGIN_VARIABLE), LOGIN_VARIABLE
    if login is None:
        with workspace.lock("login"):
            if not (path := workspace.servers / "login").exists():
                with whole(path, workspace.servers) as draft:
                    draft.write_text(f"{random_login()}\n", "utf-8")
        login, place = path.read_text("utf-8").strip(), str(path)
    user, _, password = login.partition(":")
    if not user or len(password) < SHORTEST or not login.isascii():
        raise InputError(
            "{} must be USER:PASSWORD, in ASCII, with a password of at least {} characters.",
            place,
            SHORTEST,
        )
    return login, place


def random_login() -> str:
    """Make a login with a random password, as USER:PASSWORD."""
    return f"manyarms:{secrets.token_urlsafe()}"


@contextmanager
def mlflow_login(login: str, scratch: Path) -> Iterator[dict[str, str]]:
    """Give the variables that make MLflow's server ask for the login.

    Its users are made afresh each time, or an old password would still work.
    """
    user, _, password = login.partition(":")
    with TemporaryDirectory(prefix="mlflow-users-", dir=scratch) as folder:
        settings = Path(folder, "login.ini")
        settings.write_text(MLFLOW_SETTINGS.format(folder=Path(folder).as_posix()), "utf-8")
        yield {
            "PYTHONUTF8": "1",  # or MLflow would read its settings in the locale's encoding
            "MLFLOW_AUTH_CONFIG_PATH": str(settings),
            "MLFLOW_AUTH_ADMIN_USERNAME": user,
            "MLFLOW_AUTH_ADMIN_PASSWORD": password,
            "MLFLOW_FLASK_SERVER_SECRET_KEY": secrets.token_hex(),
        }
