"""Take every group through a stage, and remember the groups that fail."""

import logging
import time
from collections import defaultdict
from collections.abc import Sequence

from prefect import Task
from prefect.client.schemas.objects import RunInput, TaskRunResult
from prefect.task_runners import TaskRunner

from manyarms.estimation.errors import InputError
from manyarms.estimation.result import Result
from manyarms.tasks.fit.job import Job
from manyarms.tasks.validate.rules import Group

SLOW = 10  # seconds after which a stage reports each task

log = logging.getLogger(__name__)


class Fits:
    def __init__(self, runner: TaskRunner, jobs: Sequence[Job]) -> None:
        self.runner = runner
        self.jobs = jobs
        self.errors: dict[Group, Exception] = {}
        self.latest: dict[Group, set[RunInput]] = defaultdict(set)

    @property
    def failures(self) -> dict[Group, str]:
        return {group: str(error) for group, error in self.errors.items()}

    def run(self, task: Task, folds: int | None = None) -> None:
        """One task for each group that is still standing, or for each of its folds."""
        log.info("%s", task.name)
        started, reused = time.monotonic(), 0
        extras = [{}] if folds is None else [{"fold": fold + 1} for fold in range(folds)]
        futures = [
            (job.group, self.runner.submit(task, {"job": job, **extra}, None, self._after(job)))
            for job in self._standing()
            for extra in extras
        ]
        self.latest = defaultdict(set)
        for done, (group, future) in enumerate(futures, 1):
            self.latest[group].add(TaskRunResult(id=future.task_run_id))
            try:
                reused += future.result()
            except Exception as error:
                self.errors.setdefault(group, error)
            if time.monotonic() - started > SLOW and len(futures) > 1:
                log.info("  %d of %d done", done, len(futures))
        if reused:
            log.info("  reused %d of %d from an earlier run", reused, len(futures))
        self._standing()

    def results(self) -> dict[Group, Result]:
        return {job.group: job.load("result") for job in self._standing()}

    def _after(self, job: Job) -> dict[str, set[RunInput]]:
        """Stages meet on disk, so Prefect must be told which tasks to draw before this one."""
        return {"job": self.latest[job.group]}

    def _standing(self) -> list[Job]:
        """The jobs that have not failed. If there are none, the run fails as the first did."""
        standing = [job for job in self.jobs if job.group not in self.errors]
        if not standing:
            if len(self.jobs) > 1:
                log.info("Every group failed. The first did so as follows.")
            raise next(iter(self.errors.values()), InputError("No row has a group."))
        return standing
