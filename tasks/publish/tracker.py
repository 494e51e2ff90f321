"""A run in MLflow. A fault in tracking is remembered and reported, and never stops the run."""

import json
import logging
import re
import time
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from copy import copy
from functools import partial, wraps
from pathlib import Path
from typing import Any, Concatenate, ParamSpec

from manyarms.tasks.findings.rendering import escaped, printable
from manyarms.tasks.publish import store, unlogged
from manyarms.tasks.workspace.digests import digest_of
from manyarms.tasks.workspace.failures import STOPPED
from manyarms.tasks.workspace.folders import Workspace
from manyarms.tasks.workspace.recovery import KILLED, Run

FLOW_RUN_TAG = "prefect_run_id"
NOTE_TAG = "mlflow.note.content"
LONGEST_TEXT = 4000  # MLflow refuses or cuts longer parameters and tags
PAGE, EXPERIMENTS_AT_ONCE = 1000, 100
PARENT_TAG = "mlflow.parentRunId"
WITHDRAWN, NOTICE = "WITHDRAWN: ", "WITHDRAWN.txt"
Arguments = ParamSpec("Arguments")

log = logging.getLogger(__name__)


def unless_down(
    method: Callable[Concatenate["Tracker", Arguments], None],
) -> Callable[Concatenate["Tracker", Arguments], None]:
    """Make a tracker's method remember a fault and go on, rather than raise it.

    After one fault nothing more is tried, so a server that is down costs one wait.
    """

    @wraps(method)
    def guarded(self: "Tracker", /, *args: Arguments.args, **kwargs: Arguments.kwargs) -> None:
        if self.faults:
            return
        try:
            method(self, *args, **kwargs)
        except Exception as error:
            self.faults.append(store.explain_fault(error, self.entry.experiment))
            if self.is_live:
                log.warning("Warning: %s The run goes on without it.", self.faults[0])

    return guarded


class Tracker:
    """One run in MLflow, and the faults that were met in logging to it."""

    def __init__(self, workspace: Workspace) -> None:
        self.workspace = workspace
        self.faults: list[str] = []  # shared with children
        self.client: Any = None
        self.experiment_id = ""
        self.entry = unlogged.UnloggedRun()  # the run, as a later one would have to log it
        self.children: dict[str, str] = {}  # the ids of those that it had when it was taken up
        self.is_live = True  # and not catching up
        self._connect()

    @property
    def run_id(self) -> str | None:
        """The run's id in MLflow, once it has one."""
        return self.entry.run_id

    @property
    def link(self) -> str:
        """The address of the run's page in MLflow."""
        route = f"experiments/{self.experiment_id}/runs/{self.run_id}"
        return store.mlflow_page(route, self.workspace)

    def start(self, experiment: str, name: str, run: Run, prefect_link: str | None) -> None:
        """Create the run in an experiment, with a link to its page in Prefect."""
        tags = {
            FLOW_RUN_TAG: run.flow_run,
            NOTE_TAG: f"[Open this run in Prefect]({prefect_link})" if prefect_link else "",
            "mlflow.source.name": "manyarms",
            "run_folder": run.name,
        }
        self.entry = unlogged.UnloggedRun(
            study=run.study, folder=run.name, experiment=experiment, name=name, tags=tags
        )
        self._create()

    def child(self, name: str) -> "Tracker":
        """Start a child run, or take up one of that name which was left unfinished."""
        child, tags = copy(self), self.entry.tags | {PARENT_TAG: str(self.run_id)}
        child.entry = unlogged.UnloggedRun(
            name=name, tags=tags, run_id=self.children.get(_as_name(name))
        )
        if child.run_id is None:
            child._create()
        return child

    def resumed(self, entry: unlogged.UnloggedRun) -> "Tracker":
        """Take up a run that MLflow missed, in whole or in part."""
        other = copy(self)
        other.entry, other.faults, other.experiment_id, other.is_live = entry, [], "", False
        if entry.run_id is None:
            other._create()
        else:
            other._reopen()
        other.rename(entry.name)
        other.log_parameters(entry.parameters)
        return other

    def finish(self, failure: str | None = None) -> None:
        """End the run: as killed if it was `STOPPED`, and as failed for any other `failure`."""
        self.entry.failure = failure
        status = {None: "FINISHED", STOPPED: "KILLED"}.get(failure, "FAILED")
        self._end(self.run_id, failure, status)

    def pages(self, experiments: Iterable[str]) -> dict[str, str]:
        """Give the address of each experiment's page, with any others in our own store."""
        pages: dict[str, str] = {}
        self._find_pages(list(experiments), pages)
        return pages

    def close_killed(self, flow_run: str) -> bool:
        """Mark what a killed flow run left open, children too. False if that failed."""
        self._end_all(
            f"tags.{FLOW_RUN_TAG} = '{flow_run}' and attributes.status = 'RUNNING'", KILLED
        )
        return not self.faults

    def close_cancelled(self, flow_run: str, reason: str) -> None:
        """Mark a cancelled flow run as killed, even if it seemed to fail.

        A library that is interrupted may raise an error of its own, as DuckDB does in a query.
        """
        self._end_all(
            f"tags.{FLOW_RUN_TAG} = '{flow_run}' and attributes.status != 'FINISHED'", reason
        )

    @unless_down
    def withdraw(self, run_id: str, notice: str, files: list[Path]) -> None:
        """Mark a run and its children as withdrawn, and replace the `files` that say so."""
        run = self.client.get_run(run_id)
        if run.info.lifecycle_stage == "deleted":
            return
        search = partial(self.client.search_runs, [run.info.experiment_id])
        for each in [
            run,
            *_every_page(search, filter_string=f"tags.{PARENT_TAG} = '{run_id}'"),
        ]:
            name, note = (
                each.info.run_name.removeprefix(WITHDRAWN),
                each.data.tags.get(NOTE_TAG, ""),
            )
            self.client.update_run(each.info.run_id, name=f"{WITHDRAWN}{name}")
            self.client.set_tag(each.info.run_id, "withdrawn", _fitting(notice))
            self.client.set_tag(
                each.info.run_id, NOTE_TAG, _fitting(f"{escaped(notice)}\n\n{note}")
            )
        for path in files:
            self.client.log_artifact(run_id, str(path))

    @unless_down
    def link_amendment(self, amended: str | None, reason: str) -> None:
        """Link this run both ways with the one that it amends, if MLflow still has that."""
        from mlflow.exceptions import MlflowException

        self.client.set_tag(self.run_id, "amendment_reason", _fitting(reason))
        with suppress(MlflowException):
            earlier = self.client.get_run(amended or "")
            route = f"experiments/{earlier.info.experiment_id}/runs/{amended}"
            back = f"[Open the run that this amends]({store.mlflow_page(route, self.workspace)})"
            self._add_note(self.run_id, "amends_run_id", amended, f"{back}: {escaped(reason)}")
            self._add_note(amended, "amended_by", self.run_id, f"[Open its amendment]({self.link})")

    def _add_note(self, run_id: str | None, tag: str, value: str | None, text: str) -> None:
        tags = self.client.get_run(run_id).data.tags
        if tags.get(tag) != value:
            self.client.set_tag(run_id, tag, value)
            self.client.set_tag(run_id, NOTE_TAG, _fitting(f"{tags.get(NOTE_TAG, '')}\n\n{text}"))

    def rename(self, name: str) -> None:
        """Give the run another name."""
        self.entry.name = name
        self._call("update_run", name=_as_name(name))

    def log_parameters(self, parameters: Mapping[str, object]) -> None:
        """Log each value as text."""
        from mlflow.entities import Param

        texts = {name: _fitting(str(value)) for name, value in parameters.items()}
        self.entry.parameters = self.entry.parameters | texts
        self._call("log_batch", params=[Param(name, text) for name, text in texts.items()])

    def log_metrics(self, metrics: Mapping[str, float | list[float]]) -> None:
        """Log figures. A list is logged as a curve."""
        from mlflow.entities import Metric

        now = int(time.time() * 1000)
        points = [
            Metric(name, float(value), now, step)
            for name, given in metrics.items()
            for step, value in enumerate(given if isinstance(given, list) else [given])
        ]
        self._call("log_batch", metrics=points)

    @unless_down
    def log_dataset(self, name: str, digest: str, where: str) -> None:
        """Record the run's input, by its name, its digest and where it came from."""
        from mlflow.entities import Dataset, DatasetInput

        dataset = Dataset(name, digest, "local", json.dumps({"uri": where}))
        self.client.log_inputs(self.run_id, [DatasetInput(dataset, [])])

    def log_files(self, folder: Path) -> None:
        """Log all that a folder holds."""
        self._call("log_artifacts", local_dir=str(folder))

    def log_json(self, name: str, content: object) -> None:
        """Log a file that the run's folder lacks."""
        self._call("log_text", text=json.dumps(content, indent=2), artifact_file=name)

    @unless_down
    def _call(self, method: str, **arguments: object) -> None:
        getattr(self.client, method)(self.run_id, **arguments)

    @unless_down
    def _reopen(self) -> None:
        self.experiment_id = self.client.get_run(self.run_id).info.experiment_id
        search = partial(self.client.search_runs, [self.experiment_id])
        found = _every_page(search, filter_string=f"tags.{PARENT_TAG} = '{self.run_id}'")
        self.children = {each.info.run_name: each.info.run_id for each in found}

    @unless_down
    def _connect(self) -> None:
        from mlflow import MlflowClient

        self.client = MlflowClient(store.tracking_uri(self.workspace))

    @unless_down
    def _find_pages(self, names: list[str], pages: dict[str, str]) -> None:
        found = {name: self._experiment(name) for name in names}
        if not store.is_remote():
            everything = _every_page(self.client.search_experiments)
            found |= {
                each.name: each.experiment_id for each in everything if each.name != "Default"
            }
        for name, identifier in found.items():
            pages[name] = store.mlflow_page(f"experiments/{identifier}/runs", self.workspace)

    def _experiment(self, name: str) -> str:
        folder = re.sub(r"[^\w-]+", "-", name)[:70]
        location = None if store.is_remote() else f"{store.artifact_root(self.workspace)}/{folder}"
        with self.workspace.lock("mlflow"):
            found = self.client.get_experiment_by_name(name)
            if found is not None and found.lifecycle_stage != "deleted":
                return found.experiment_id
            if found is not None:  # it keeps its name, and only a live one can be renamed
                self.client.restore_experiment(old := found.experiment_id)
                self.client.rename_experiment(old, f"{name} (deleted, {old})")
                self.client.delete_experiment(old)
            tags = {"mlflow.experimentKind": "custom_model_development"}  # opens on its runs
            return self.client.create_experiment(name, location, tags)

    @unless_down
    def _create(self) -> None:
        self.experiment_id = self.experiment_id or self._experiment(self.entry.experiment)
        created = self.client.create_run(
            self.experiment_id, None, self.entry.tags, _as_name(self.entry.name)
        )
        self.entry.run_id = created.info.run_id

    @unless_down
    def _end(self, run_id: str | None, reason: str | None, status: str) -> None:
        if reason:
            note = self.client.get_run(run_id).data.tags.get(NOTE_TAG, "")
            self.client.set_tag(run_id, "failure", _fitting(reason))
            self.client.set_tag(run_id, NOTE_TAG, _fitting(f"{note}\n\n{escaped(reason)}"))
        self.client.set_terminated(run_id, status)

    @unless_down
    def _end_all(self, condition: str, reason: str) -> None:
        experiments = [each.experiment_id for each in _every_page(self.client.search_experiments)]
        for start in range(0, len(experiments), EXPERIMENTS_AT_ONCE):
            search = partial(self.client.search_runs, experiments[start:][:EXPERIMENTS_AT_ONCE])
            for each in _every_page(search, filter_string=condition):
                self._end(each.info.run_id, reason, "KILLED")


def _every_page(search: Callable[..., Any], **arguments: str) -> list[Any]:
    found = list(page := search(max_results=PAGE, **arguments))
    while page.token:
        found += (page := search(max_results=PAGE, page_token=page.token, **arguments))
    return found


def _as_name(name: str) -> str:
    return printable(name)[:200]


def _fitting(text: str) -> str:
    """Cut text to the length that MLflow allows. It says so, and two that differ still differ."""
    if len(text) <= LONGEST_TEXT:
        return text
    mark = f"... (cut from {len(text):,} characters, digest {digest_of(text)[:8]})"
    return text[: LONGEST_TEXT - len(mark)] + mark
