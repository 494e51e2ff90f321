"""Find out that Prefect's server is down or refuses us, and end a run without it."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress

import httpx
from prefect import get_client
from prefect.exceptions import Abort
from prefect.settings import get_current_settings

from manyarms.flows.hosting.backlog import drop_backlog
from manyarms.tasks.publish.store import without_login
from manyarms.tasks.workspace.failures import RunError

TRIES, PATIENCE = 2, 5  # seconds for each


class Abandoned(Abort):
    """An exception that leaves a flow at once.

    After any other error, Prefect would try for minutes to report it.
    """

    def __init__(self, error: BaseException) -> None:
        super().__init__(str(error))
        self.error = error


def prefect_answers() -> bool:
    """Say whether Prefect's server answers. Prefect's own client would take a minute to say no."""
    if (address := get_current_settings().api.url) is None:  # it is in a caller's own process
        return True
    health = f"{without_login(address).rstrip('/')}/health"
    for _ in range(TRIES):
        with suppress(httpx.HTTPError, httpx.InvalidURL):
            # This sends no secret and any reply will do, so no certificate need be checked.
            if not httpx.get(health, timeout=PATIENCE, verify=False).is_server_error:
                return True
    return False


def check_prefect() -> None:
    """Raise an error if Prefect's server is down or refuses our login.

    `/health` needs no login, so it cannot show a wrong one.
    """
    status = None
    try:
        if prefect_answers():
            with get_client(sync_client=True) as client:
                client.hello()
            return
    except httpx.HTTPError as error:
        status = error.response.status_code if isinstance(error, httpx.HTTPStatusError) else None
    if status in (httpx.codes.UNAUTHORIZED, httpx.codes.FORBIDDEN):
        raise RunError(
            f"{prefect_server()} refused the login. Set PREFECT_API_AUTH_STRING to its "
            "USER:PASSWORD, or PREFECT_API_KEY for Prefect Cloud."
        )
    raise RunError(
        f"{prefect_server()} does not answer. Start it, or unset PREFECT_API_URL to use the "
        "embedded one."
    )


def prefect_server() -> str:
    """Name Prefect's server for a message, without its password."""
    return f"The Prefect server at {without_login(str(get_current_settings().api.url))}"


@contextmanager
def outage_as_error() -> Iterator[None]:
    """Turn the loss of Prefect's server, during the call of a flow, into one plain error."""
    try:
        yield
    except Abandoned as abandoned:
        drop_backlog()
        raise abandoned.error from None
    except httpx.HTTPError:  # from Prefect's own calls, before or after ours
        drop_backlog()
        check_prefect()
        raise RunError(f"{prefect_server()} failed to record the run.") from None
