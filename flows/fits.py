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
from manyarms.estimation.errors import InputError
from manyarms.estimation.result import Result
from manyarms.estimation.stages import thread_limit, trainings
from manyarms.tasks.findings.census import Censuses
from manyarms.tasks.fit import stages
from manyarms.tasks.fit.job import Held, Job
from manyarms.tasks.fit.plan import Plan
from manyarms.tasks.workspace.failures import confidential

SLOW = 10  # seconds after which a stage reports each task

log = logging.getLogger(__name__)


class Fits:
    def __init__(self, runner: TaskRunner, plan: Plan) -> None:
        self.runner, self.plan = runner, plan
        self.errors: dict[Group, Exception] = {}
        self.censuses: dict[Group, Censuses] = {}
        self.latest: dict[str, set[RunInput]] = defaultdict(set)
        for group, error in plan.errors.items():
            try:
                with confidential():
                    raise error
            except InputError as shareable:
                self.errors[group] = shareable

    @property
    def failures(self) -> dict[Group, str]:
        return {group: str(error) for group, error in self.errors.items()}

    def fit(self, together: bool) -> dict[Group, Result]:
        """Unless `together`, the parts take turns, and so need only one part's memory."""
        jobs = self.plan.jobs
        if together:
            self._stages(jobs, tell=True)
        else:
            self._in_turn(jobs)
        results = self._results()
        if not results:
            if len(self.errors) > 1:
                log.info("Every group failed. The first did so as follows.")
            raise next(iter(self.errors.values()), InputError("No row has a group."))
        return results

    def _in_turn(self, jobs: Sequence[Job]) -> None:
        for number, job in enumerate(jobs, 1):
            held = Held()
            reused = self._stages([replace(job, held=held)], tell=len(jobs) == 1)
            held.stages.clear()  # since Prefect may keep a task's arguments
            if len(jobs) > 1:
                log.info("Part %d of %d%s", number, len(jobs), ", reused" * reused)

    def _stages(self, jobs: Sequence[Job], tell: bool) -> bool:
        """True if nothing had to be done."""
        reused = self._run(stages.split_folds, jobs, tell)
        if not (jobs := [job for job in jobs if stages.can_be_fitted(job)]):
            return False
        with thread_limit(jobs[0].study, training=True):
            self._run(stages.train_nuisances, jobs, tell, folds=trainings(jobs[0].study))
        self._run(stages.build_pseudo_outcomes, jobs, tell)
        return self._run(stages.sparse_regression, jobs, tell) and reused

    def _run(self, task: Task, jobs: Sequence[Job], tell: bool, folds: int | None = None) -> bool:
        """One task for each part whose group is still standing, or for each of its folds."""
        if not (jobs := [job for job in jobs if job.group not in self.errors]):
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
                self.errors.setdefault(job.group, error)
            if time.monotonic() - started > SLOW and len(futures) > 1:
                say("  %d of %d done", done, len(futures))
        if reused:
            say("  reused %d of %d from an earlier run", reused, len(futures))
        return reused == len(futures)

    def _results(self) -> dict[Group, Result]:
        groups, results = defaultdict(list), {}
        for job in self.plan.jobs:
            if job.group not in self.errors:
                groups[job.group].append(job)
        for group, jobs in groups.items():
            timelines = self.plan.timelines[group]
            try:
                is_alone = len(jobs) == 1 and not timelines
                results[group] = (stages.group_result if is_alone else stages.combine_parts)(
                    jobs, timelines
                )
                self.censuses[group] = stages.group_censuses(jobs)
            except InputError as error:
                self.errors[group] = error
        return results
