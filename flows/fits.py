"""Take every part through the stages, and remember the groups that fail."""

import logging
import time
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

from prefect import Task
from prefect.client.schemas.objects import RunInput, TaskRunResult
from prefect.task_runners import TaskRunner

from manyarms.estimation.data.groups import Group
from manyarms.estimation.data.parts import Key
from manyarms.estimation.driver import Joined
from manyarms.estimation.errors import InputError, public
from manyarms.estimation.screening.planning import Plan
from manyarms.estimation.stages import thread_limit, trainings
from manyarms.tasks.disclose.demographics import DemographicsByPeriod, demographics_key
from manyarms.tasks.fit import stages
from manyarms.tasks.fit.job import DEMOGRAPHICS, Held, Job

SLOW = 10  # seconds after which a stage reports each task

log = logging.getLogger(__name__)


class Fits:
    """The fits of one run."""

    def __init__(self, runner: TaskRunner, plan: Plan, jobs: Sequence[Job]) -> None:
        self.runner, self.plan, self.jobs = runner, plan, jobs
        self.errors: dict[Group, Exception] = {}  # of the groups whose tasks failed
        self.latest: dict[str, set[RunInput]] = defaultdict(set)

    def fit(self, together: bool) -> Joined:
        """Return the groups' results, and why the others failed.

        Unless `together`, the parts take turns, and so need only one part's memory.
        """
        if together:
            self._stages(self.jobs, tell=True)
        else:
            self._in_turn(self.jobs)
        if not (jobs := [job for job in self.jobs if job.part.group not in self.errors]):
            if len(self.errors) + len(self.plan.errors) > 1:
                log.info("Every group failed. The first did so as follows.")
            raise next(iter(self.errors.values()))
        is_plain = all(job.part.key == Key(job.study.outcome) for job in jobs)
        joined = (stages.joined_results if is_plain else stages.combine_parts)(self.plan, jobs)
        # A task's error has already been made fit to share.
        failed = {group: InputError(public(error)) for group, error in self.errors.items()}
        return replace(joined, errors=joined.errors | failed)

    def demographics_by_period(self) -> dict[Group, DemographicsByPeriod]:
        """Read each group's demographics_by_period."""
        counted: dict[Group, DemographicsByPeriod] = defaultdict(dict)
        for job in self.jobs:
            if (key := demographics_key(job.part, job.study)) is not None and job.path(
                DEMOGRAPHICS
            ).exists():
                counted[job.part.group][key] = job.load(DEMOGRAPHICS)
        return counted

    def _in_turn(self, jobs: Sequence[Job]) -> None:
        for number, job in enumerate(jobs, 1):
            held = Held()
            reused = self._stages([replace(job, held=held)], tell=len(jobs) == 1)
            held.stages.clear()  # since Prefect may keep a task's arguments
            if len(jobs) > 1:
                log.info("Part %d of %d%s", number, len(jobs), (", reused" if reused else ""))

    def _stages(self, jobs: Sequence[Job], tell: bool) -> bool:
        """Take some parts through the four stages, and say whether all of the work was reused."""
        reused = self._run(stages.split_folds, jobs, tell)
        if not (jobs := [job for job in jobs if stages.can_be_fitted(job)]):
            return False
        with thread_limit(jobs[0].study, training=True):
            self._run(stages.train_nuisances, jobs, tell, folds=trainings(jobs[0].study))
        self._run(stages.build_pseudo_outcomes, jobs, tell)
        return self._run(stages.sparse_regression, jobs, tell) and reused

    def _run(self, task: Task, jobs: Sequence[Job], tell: bool, folds: int | None = None) -> bool:
        """Submit a task for each part whose group has not failed, or for each of its folds.

        Say whether all of them were reused from an earlier run.
        """
        if not (jobs := [job for job in jobs if job.part.group not in self.errors]):
            return False
        say = log.info if tell else log.debug
        say("%s", task.name)
        started, reused = time.monotonic(), 0
        extras = [{}] if folds is None else [{"fold": fold + 1} for fold in range(folds)]
        # Stages meet on disk, so Prefect must be told which tasks to draw before each.
        after = {job.name: {"job": self.latest.pop(job.name, set())} for job in jobs}
        futures = [
            (job, self.runner.submit(task, {"job": job, **extra}, None, after[job.name]))
            for job in jobs
            for extra in extras
        ]
        for done, (job, future) in enumerate(futures, 1):
            self.latest[job.name].add(TaskRunResult(id=future.task_run_id))
            try:
                reused += future.result()
            except Exception as error:
                self.errors.setdefault(job.part.group, error)
            if time.monotonic() - started > SLOW and len(futures) > 1:
                say("  %d of %d done", done, len(futures))
        if reused:
            say("  reused %d of %d from an earlier run", reused, len(futures))
        return reused == len(futures)
