"""Find out that Prefect's server is down or refuses us, and end a run without it."""

from collections.abc import Iterator
from contextlib import contextmanager

import httpx
from prefect import get_client
from prefect.exceptions import Abort
from prefect.settings import PREFECT_CLIENT_MAX_RETRIES, get_current_settings, temporary_settings

from manyarms.flows.hosting.backlog import drop_backlog
from manyarms.tasks.publish.store import without_login
from manyarms.tasks.workspace.failures import RunError

PATIENCE = 5  # seconds for each of two tries


class Abandoned(Abort):
    """Leaves a flow at once. After any other error, Prefect would try for minutes to report it."""

    def __init__(self, error: BaseException) -> None:
        super().__init__(str(error))
        self.error = error


def prefect_answers() -> bool:
    return _greeting() is not None


def check_prefect() -> None:
    if (status := _greeting()) is None:
        raise RunError(
            f"{prefect_server()} does not answer. Start it, or unset PREFECT_API_URL to use the "
            "embedded one."
        )
    if status in (httpx.codes.UNAUTHORIZED, httpx.codes.FORBIDDEN):
        raise RunError(
            f"{prefect_server()} refused the login. Set PREFECT_API_AUTH_STRING to its "
            "USER:PASSWORD, or PREFECT_API_KEY for Prefect Cloud."
        )


def prefect_server() -> str:
    return f"The Prefect server at {without_login(str(get_current_settings().api.url))}"


@contextmanager
def outage_as_error() -> Iterator[None]:
    """Around the call of a flow."""
    try:
        yield
    except Abandoned as abandoned:
        drop_backlog()
        raise abandoned.error from None
    except httpx.HTTPError:  # from Prefect's own calls, before or after ours
        drop_backlog()
        check_prefect()
        raise RunError(f"{prefect_server()} failed to record the run.") from None


def _greeting() -> int | None:
    """The status of a request that needs the login, unlike `/health`. None if it is down."""
    try:
        with (
            temporary_settings({PREFECT_CLIENT_MAX_RETRIES: 1}),
            get_client(sync_client=True, httpx_settings={"timeout": PATIENCE}) as client,
        ):
            return client.hello().status_code
    except httpx.HTTPStatusError as error:
        status = error.response.status_code
        return None if error.response.is_server_error or status == httpx.codes.NOT_FOUND else status
    except (httpx.HTTPError, httpx.InvalidURL):
        return None
