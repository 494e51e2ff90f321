"""Record how each run ended, and tell a webhook of what needs someone's attention."""

import logging
import os
import threading
from datetime import UTC, datetime

import httpx

from manyarms.tasks.workspace.folders import Workspace
from manyarms.tasks.workspace.journal import Ending, LastRun, changing, read_entry

PATIENCE = 10  # seconds
THREAD = "manyarms-webhook"

log = logging.getLogger(__name__)


def conclude(workspace: Workspace, study: str, flow_run: str, ending: Ending, reason: str) -> None:
    """Record how a run ended, and notify of a failure, once however often it is noticed."""
    with changing(workspace, study) as entry:
        last, now = entry.last, datetime.now(UTC)
        if last is None or last.flow_run != flow_run:
            last = LastRun(
                flow_run=flow_run, name=f"{now:%Y%m%d-%H%M%S}-{flow_run[-6:]}", started=now
            )
        elif last.ending != "running":
            return
        if entry.last is None or entry.last is last or entry.last.ending != "running":
            entry.last = last.model_copy(update={"ending": ending, "reason": reason})
    if ending in ("failed", "crashed"):
        notify(
            workspace, study, last.name, ending, f"The run {ending}. `manyarms status` says why."
        )


def notify(workspace: Workspace, study: str, run: str, event: str, words: str) -> None:
    """Tell the study's webhook of an event, if it has one.

    The message leaves the machine, so it has no figure of any level and no error's text.
    """
    if (variable := read_entry(workspace, study).notify_url_env) is None:
        return
    if not (address := os.environ.get(variable)):
        log.warning("Warning: Nobody was notified, as %s is not set.", variable)
        return
    message = {"text": f"manyarms, {study}: {words}", "study": study, "run": run, "event": event}
    delivered = threading.Event()
    thread = threading.Thread(
        target=_post, args=(address, message, delivered), name=THREAD, daemon=True
    )
    thread.start()
    thread.join(PATIENCE)
    if not delivered.is_set():
        log.warning("Warning: The webhook in %s did not take the message.", variable)


def _post(address: str, message: dict[str, str], delivered: threading.Event) -> None:
    """Post a message, without letting httpx log the address or quote it, since it is a secret."""

    def from_elsewhere(record: logging.LogRecord) -> bool:
        return record.threadName != THREAD

    logging.getLogger("httpx").addFilter(from_elsewhere)
    try:
        if httpx.post(address, json=message, timeout=PATIENCE).is_success:
            delivered.set()
    except Exception:  # the caller says that it was not delivered
        return
    finally:
        logging.getLogger("httpx").removeFilter(from_elsewhere)
