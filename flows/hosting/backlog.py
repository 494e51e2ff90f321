"""The task states and logs that Prefect sends in the background.

Prefect has no public way to wait for the states or to give up on either, so this is the one module
that uses its internals. tests/flows/test_outages.py fails if they change.
"""

from prefect.events.worker import EventsWorker
from prefect.logging.handlers import APILogHandler, APILogWorker

PATIENCE = 10  # seconds


def send_backlog() -> None:
    """Send what is waiting, and end the senders.

    They would otherwise take the next run's states to this run's server.
    """
    APILogHandler().flush()
    EventsWorker.drain_all(timeout=PATIENCE)


def drop_backlog() -> None:
    """Give up what is waiting to be sent.

    The process could not end until every item had been tried, for seconds each.
    """
    for sender in list(EventsWorker._instances.values()):  # type: ignore[misc]
        if isinstance(sender, EventsWorker | APILogWorker) and sender._loop and sender._task:
            sender._loop.call_soon_threadsafe(sender._task.cancel)
