"""Run tasks on Dask.

Prefect's side of a task stays in this process, and only the task's function goes to a worker. So
workers never get Prefect's secrets, and never speak to its server.
"""

import logging
import os
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import ExitStack, contextmanager
from functools import partial, wraps
from importlib.metadata import version
from pathlib import Path
from typing import Any

import cloudpickle
import dask
from distributed import Client, KilledWorker, LocalCluster
from prefect import Task
from prefect.task_runners import TaskRunner, ThreadPoolTaskRunner

from manyarms.estimation.errors import InputError, listed
from manyarms.flows.hosting.environment import HOST
from manyarms.tasks.publish.store import without_login
from manyarms.tasks.workspace.failures import SAFE_NAMES, RunError, with_detail
from manyarms.tasks.workspace.remote import call_pickled, out_of_reach

PATIENCE = "60s"  # with no worker, unless Dask's own no-workers-timeout is set
AHEAD = 2  # tasks handed over for each thread, so that none idles and an adaptive cluster grows
LOCAL = {
    "threads_per_worker": 1,
    "host": HOST,
    "security": True,  # TLS with a throwaway key, or any local user could run code on it
    "dashboard_address": f"{HOST}:0",
    "scheduler_kwargs": {"dashboard": False},
    "memory_limit": 0,  # the stages check memory themselves
    "silence_logs": logging.CRITICAL,
}

log = logging.getLogger(__name__)


class Cluster:
    """A connection to a Dask cluster, and the folders that its workers must share."""

    def __init__(self, client: Client, address: str, folders: Sequence[Path]) -> None:
        self.client, self.folders = client, [str(folder) for folder in folders]
        self.name = f"The Dask cluster at {without_login(address)}"
        self.is_wanted = True
        self.empty_since: float | None = None

    def check(self) -> int:
        """Check that it has workers that can do the work, and count their threads."""
        with self._reached():
            if not self._has_workers():
                self._result(self.client.submit(int, pure=False))  # an adaptive one needs a task
            found = self.client.run(version, "manyarms", on_error="return")
            if lacking := [worker for worker, each in found.items() if not isinstance(each, str)]:
                raise RunError(f"{self.name} has workers without manyarms: {listed(lacking)}.")
            for folder in self.folders:
                seen = self.client.run(os.access, folder, os.R_OK | os.W_OK)
                if blind := [worker for worker in seen if not seen[worker]]:
                    raise out_of_reach(folder, listed(blind))
            return max(sum(self.client.nthreads().values()), 1)

    def call(self, function: Callable[[], Any]) -> Any:
        """Call a function on a worker. Dask itself moves the call to another if that one dies."""
        work = cloudpickle.dumps((function, SAFE_NAMES.get(), self.folders))
        with self._reached():
            outcome, detail = self._result(self.client.submit(call_pickled, work, pure=False))
        if detail is not None:
            raise with_detail(outcome, detail)
        return outcome

    def _result(self, future: Any) -> Any:
        while self.is_wanted:
            try:
                return future.result(timeout=1)
            except TimeoutError:
                self._has_workers()
        raise RunError("The run was stopped.")

    def _has_workers(self) -> bool:
        """Say whether it has workers, and raise an error once it has had none for too long."""
        given = dask.config.get("distributed.scheduler.no-workers-timeout", None)
        patience = dask.utils.parse_timedelta(given or PATIENCE)
        if self.client.nthreads():
            self.empty_since = None
            return True
        if (since := self.empty_since) is None:
            self.empty_since = time.monotonic()
            log.info("%s has no workers. Waiting up to %g seconds for one.", self.name, patience)
        elif time.monotonic() - since > patience:
            raise RunError(f"{self.name} has no workers. Start one, and run again.")
        return False

    @contextmanager
    def _reached(self) -> Iterator[None]:
        try:
            yield
        except KilledWorker:
            raise RunError(
                f"{self.name} lost every worker that tried this task. They may lack memory."
            ) from None
        except (OSError, CancelledError):
            raise RunError(f"{self.name} stopped answering.") from None


class _OnDask(ThreadPoolTaskRunner):
    def __init__(self, cluster: Cluster, threads: int) -> None:
        super().__init__(max_workers=threads)
        self.cluster = cluster

    def submit(self, task: Task, *arguments: Any, **options: Any) -> Any:
        @wraps(task.fn)
        def elsewhere(*args: Any, **kwargs: Any) -> Any:
            return self.cluster.call(partial(task.fn, *args, **kwargs))

        sent = task.with_options()
        sent.fn = elsewhere
        return super().submit(sent, *arguments, **options)


@contextmanager
def dask_runner(address: str, folders: Sequence[Path]) -> Iterator[TaskRunner]:
    """Run Prefect's tasks on Dask, whose workers must share the `folders` with this process."""
    with (
        connected(address, folders) as cluster,
        _OnDask(cluster, AHEAD * cluster.check()) as runner,
    ):
        try:
            yield runner
        finally:
            cluster.is_wanted = False


@contextmanager
def connected(address: str, folders: Sequence[Path]) -> Iterator[Cluster]:
    """Connect to a Dask cluster for the block, or start one if the address is "local"."""
    with ExitStack() as stack:
        if address == "local":
            local = stack.enter_context(LocalCluster(n_workers=os.cpu_count() or 1, **LOCAL))
            client = Client(local, set_as_default=False)
        else:
            client = _client(address)
        stack.callback(client.close)
        yield Cluster(client, address, folders)


def _client(address: str) -> Client:
    is_encrypted, shown = address.startswith("tls://"), without_login(address)
    files = [dask.config.get(f"distributed.comm.tls.{name}") for name in ("ca-file", "client.cert")]
    if is_encrypted and not all(files):
        raise InputError(
            "A tls:// cluster needs DASK_DISTRIBUTED__COMM__TLS__CA_FILE, and the same with "
            "CLIENT__CERT and CLIENT__KEY in place of CA_FILE."
        )
    try:
        return Client(address, set_as_default=False)
    except (OSError, ValueError, RuntimeError) as error:
        hint = "the certificates" if is_encrypted else "whether it needs tls://"
        said = f"The Dask scheduler at {shown} cannot be reached. Check that it is up, and {hint}."
        raise with_detail(RunError(said), f"{said} Dask said: {error}") from None
