"""A run in MLflow. A fault in tracking is remembered and reported, and never stops the run."""

import json
import logging
import re
import time
from base64 import b64decode, b64encode
from collections.abc import Callable, Iterable, Mapping
from copy import copy
from functools import partial, wraps
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, Concatenate, ParamSpec

from manyarms.tasks.findings.rendering import escaped, printable
from manyarms.tasks.publish import arrears, store
from manyarms.tasks.workspace.digests import digest_of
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
    """After one fault nothing more is tried, so a server that is down costs one wait."""

    @wraps(method)
    def guarded(self: "Tracker", /, *args: Arguments.args, **kwargs: Arguments.kwargs) -> None:
        if self.faults:
            return
        try:
            method(self, *args, **kwargs)
        except Exception as error:
            self.faults.append(store.explain_fault(error, self.owed.experiment))
            if self.is_live:
                log.warning("Warning: %s The run goes on without it.", self.faults[0])

    return guarded


class Tracker:
    def __init__(self, workspace: Workspace) -> None:
        self.workspace = workspace
        self.faults: list[str] = []  # shared with children
        self.client: Any = None
        self.experiment_id = ""
        self.owed = arrears.Arrears()  # the run, with what MLflow has not yet had of it
        self.is_live = True  # and not catching up
        self._connect()

    @property
    def run_id(self) -> str | None:
        return self.owed.run_id

    @property
    def link(self) -> str:
        route = f"experiments/{self.experiment_id}/runs/{self.run_id}"
        return store.mlflow_page(route, self.workspace)

    def start(self, experiment: str, name: str, run: Run, prefect_link: str | None) -> None:
        tags = {
            FLOW_RUN_TAG: run.flow_run,
            NOTE_TAG: f"[Open this run in Prefect]({prefect_link})" if prefect_link else "",
            "mlflow.source.name": "manyarms",
            "run_folder": run.name,
        }
        self.owed = arrears.Arrears(
            study=run.study, folder=run.name, experiment=experiment, name=name, tags=tags
        )
        self._create()

    def child(self, name: str) -> "Tracker":
        self.owed.children.append(owed := arrears.Arrears(name=name))
        child = self._child(owed)
        child._create()
        return child

    def finish(self, failure: str | None = None) -> None:
        """What MLflow missed through a fault is handed over if that has passed, or else kept."""
        self.owed.failure = failure
        self._conclude()
        if not self.faults or not self.owed.folder:  # a child's goes with its parent's
            return
        again = self._resumed(self.owed)
        if self.run_id is not None:
            again._end(self.run_id, failure or self.faults[0], "FAILED")
            again._settle()
        arrears.keep(self.workspace, self.owed)
        if self.owed.is_ended:
            self.faults.clear()

    def catch_up(self) -> int:
        """Give MLflow what it missed of earlier runs, and say of how many."""
        settled = 0
        with self.workspace.lock("arrears"):
            for owed in () if self.faults else arrears.kept(self.workspace):
                if owed.run_id is None and owed.study == self.owed.study:
                    owed.experiment = self.owed.experiment  # its own may have been refused
                self._resumed(owed)._settle()
                owed.tries, settled = owed.tries + 1, settled + owed.is_ended
                arrears.keep(self.workspace, owed)
                if not owed.is_ended:  # it may be down again
                    break
        return settled

    def pages(self, experiments: Iterable[str]) -> dict[str, str]:
        """The address of each one's runs, and of any other's in the workspace's own store."""
        pages: dict[str, str] = {}
        self._find_pages(list(experiments), pages)
        return pages

    def close_killed(self, flow_run: str) -> bool:
        """Mark what a killed flow run left open, children too. False if that failed."""
        self._end_all(f"tags.{FLOW_RUN_TAG} = '{flow_run}' and attributes.status = 'RUNNING'")
        return not self.faults

    @unless_down
    def withdraw(self, run_id: str, notice: str, files: list[Path]) -> None:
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

    def rename(self, name: str) -> None:
        self.owed.name = name
        self._rename()

    def log_parameters(self, parameters: Mapping[str, object]) -> None:
        self.owed.parameters |= {name: _fitting(str(value)) for name, value in parameters.items()}
        self._send_figures()

    def log_metrics(self, metrics: Mapping[str, float | list[float]]) -> None:
        """A list is logged as a curve."""
        for name, given in metrics.items():
            self.owed.metrics[name] = [*map(float, given if isinstance(given, list) else [given])]
        self._send_figures()

    @unless_down
    def log_dataset(self, name: str, digest: str, where: str) -> None:
        from mlflow.entities import Dataset, DatasetInput

        dataset = Dataset(name, digest, "local", json.dumps({"uri": where}))
        self.client.log_inputs(self.run_id, [DatasetInput(dataset, [])])

    @unless_down
    def log_files(self, folder: Path) -> None:
        self.client.log_artifacts(self.run_id, str(folder))

    def attach(self, files: Mapping[str, bytes]) -> None:
        """Files that the run's folder lacks."""
        self.owed.files |= {name: b64encode(content).decode() for name, content in files.items()}
        self._send_files()

    @unless_down
    def _connect(self) -> None:
        from mlflow import MlflowClient

        self.client = MlflowClient(store.tracking_uri(self.workspace))

    def _child(self, owed: arrears.Arrears) -> "Tracker":
        child = copy(self)
        child.owed = owed
        owed.experiment = self.owed.experiment
        owed.tags = self.owed.tags | {PARENT_TAG: str(self.run_id)}
        return child

    def _resumed(self, owed: arrears.Arrears) -> "Tracker":
        other = copy(self)
        other.owed, other.faults, other.experiment_id, other.is_live = owed, [], "", False
        return other

    @unless_down
    def _settle(self) -> None:
        if self.run_id is None:
            self._create()
        elif "failure" in (run := self.client.get_run(self.run_id)).data.tags:  # the fault itself
            self.client.delete_tag(self.run_id, "failure")
            self.client.set_tag(run.info.run_id, NOTE_TAG, self.owed.tags[NOTE_TAG])
        self._rename()
        self._send_figures()
        self._send_files()
        for owed in self.owed.children:
            if not owed.is_ended:
                self._child(owed)._settle()
        if self.owed.folder and (folder := arrears.published(self.workspace, self.owed)):
            self.log_files(folder)
            if (notice := folder / NOTICE).exists():
                self.withdraw(str(self.run_id), notice.read_text("utf-8").strip(), [])
        self._conclude()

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
        self.experiment_id = self.experiment_id or self._experiment(self.owed.experiment)
        name = printable(self.owed.name)[:200]
        created = self.client.create_run(self.experiment_id, None, self.owed.tags, name)
        self.owed.run_id = created.info.run_id

    @unless_down
    def _rename(self) -> None:
        self.client.update_run(self.run_id, name=printable(self.owed.name)[:200])

    @unless_down
    def _send_figures(self) -> None:
        from mlflow.entities import Metric, Param

        now = int(time.time() * 1000)
        parameters = [Param(name, text) for name, text in self.owed.parameters.items()]
        metrics = [
            Metric(name, value, now, step)
            for name, values in self.owed.metrics.items()
            for step, value in enumerate(values)
        ]
        self.client.log_batch(self.run_id, metrics, parameters)
        self.owed.parameters, self.owed.metrics = {}, {}

    @unless_down
    def _send_files(self) -> None:
        with TemporaryDirectory() as folder:
            for name, content in self.owed.files.items():
                Path(folder, name).write_bytes(b64decode(content))
            self.client.log_artifacts(self.run_id, folder)
        self.owed.files = {}

    def _conclude(self) -> None:
        if self.run_id is not None:
            self._end(self.run_id, self.owed.failure, "FAILED" if self.owed.failure else "FINISHED")
            self.owed.is_ended = not self.faults

    @unless_down
    def _end(self, run_id: str, reason: str | None, status: str) -> None:
        if reason:
            note = self.client.get_run(run_id).data.tags.get(NOTE_TAG, "")
            self.client.set_tag(run_id, "failure", _fitting(reason))
            self.client.set_tag(run_id, NOTE_TAG, _fitting(f"{note}\n\n{escaped(reason)}"))
        self.client.set_terminated(run_id, status)

    @unless_down
    def _end_all(self, condition: str) -> None:
        experiments = [each.experiment_id for each in _every_page(self.client.search_experiments)]
        for start in range(0, len(experiments), EXPERIMENTS_AT_ONCE):
            search = partial(self.client.search_runs, experiments[start:][:EXPERIMENTS_AT_ONCE])
            for each in _every_page(search, filter_string=condition):
                self._end(each.info.run_id, KILLED, "KILLED")


def _every_page(search: Callable[..., Any], **arguments: str) -> list[Any]:
    found = list(page := search(max_results=PAGE, **arguments))
    while page.token:
        found += (page := search(max_results=PAGE, page_token=page.token, **arguments))
    return found


def _fitting(text: str) -> str:
    """A text that is cut says so, and two that differ still differ."""
    if len(text) <= LONGEST_TEXT:
        return text
    mark = f"... (cut from {len(text):,} characters, digest {digest_of(text)[:8]})"
    return text[: LONGEST_TEXT - len(mark)] + mark
