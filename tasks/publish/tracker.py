"""A run in MLflow. A fault in tracking is remembered and reported, and never stops the run."""

import json
import logging
import time
from collections.abc import Callable, Mapping
from copy import copy
from functools import partial, wraps
from pathlib import Path
from typing import Any, Concatenate, ParamSpec

from manyarms.tasks.findings.rendering import escaped, printable
from manyarms.tasks.publish import store
from manyarms.tasks.workspace.digests import digest_of
from manyarms.tasks.workspace.failures import is_disk_full
from manyarms.tasks.workspace.folders import Workspace
from manyarms.tasks.workspace.recovery import KILLED, Run

FLOW_RUN_TAG = "prefect_run_id"
NOTE_TAG = "mlflow.note.content"
LONGEST_TEXT = 4000  # MLflow refuses or cuts longer parameters and tags
PAGE, EXPERIMENTS_AT_ONCE = 1000, 100
WITHDRAWN = "WITHDRAWN: "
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
        except Exception as error:  # its text may hold the server's address with a password
            cause = "the disk is full" if is_disk_full(error) else type(error).__name__
            where = f"server {store.mlflow_ui()}" if store.is_remote() else "store"
            self.faults.append(f"The MLflow {where} is down or cannot be written ({cause}).")
            log.warning("Warning: %s The run goes on without it.", self.faults[0])

    return guarded


class Tracker:
    def __init__(self, workspace: Workspace) -> None:
        self.workspace = workspace
        self.faults: list[str] = []  # shared with children
        self.client: Any = None
        self.experiment_id = ""
        self.run_id: str | None = None
        self.tags: dict[str, str] = {}
        self._connect()

    @property
    def link(self) -> str:
        return store.mlflow_page(f"experiments/{self.experiment_id}/runs/{self.run_id}")

    @unless_down
    def start(self, experiment: str, name: str, run: Run, prefect_link: str | None) -> None:
        self.tags = {
            FLOW_RUN_TAG: run.flow_run,
            NOTE_TAG: f"[Open this run in Prefect]({prefect_link})" if prefect_link else "",
            "mlflow.source.name": "manyarms",
            "run_folder": run.name,
        }
        self.experiment_id = self._experiment(experiment)
        self._create(name)

    def child(self, name: str) -> "Tracker":
        child = copy(self)
        child.tags = self.tags | {"mlflow.parentRunId": str(self.run_id)}
        child.run_id = None
        child._create(name)
        return child

    def finish(self, failure: str | None = None) -> None:
        """Tried even after a fault, in case it has passed."""
        if self.run_id is not None:
            failure, earlier = failure or next(iter(self.faults), None), self.faults[:]
            self.faults.clear()
            self._end(self.run_id, failure, "FAILED" if failure else "FINISHED")
            self.faults[:0] = earlier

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
            *_every_page(search, filter_string=f"tags.mlflow.parentRunId = '{run_id}'"),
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
    def rename(self, name: str) -> None:
        self.client.update_run(self.run_id, name=printable(name)[:200])

    @unless_down
    def log_parameters(self, parameters: Mapping[str, object]) -> None:
        from mlflow.entities import Param

        batch = [Param(name, _fitting(str(value))) for name, value in parameters.items()]
        self.client.log_batch(self.run_id, params=batch)

    @unless_down
    def log_metrics(self, metrics: Mapping[str, float | list[float]]) -> None:
        """A list is logged as a curve."""
        from mlflow.entities import Metric

        now = int(time.time() * 1000)
        batch = [
            Metric(name, float(value), now, step)
            for name, values in metrics.items()
            for step, value in enumerate(values if isinstance(values, list) else [values])
        ]
        self.client.log_batch(self.run_id, metrics=batch)

    @unless_down
    def log_dataset(self, name: str, digest: str, where: str) -> None:
        from mlflow.entities import Dataset, DatasetInput

        dataset = Dataset(name, digest, "local", json.dumps({"uri": where}))
        self.client.log_inputs(self.run_id, [DatasetInput(dataset, [])])

    @unless_down
    def log_files(self, folder: Path) -> None:
        self.client.log_artifacts(self.run_id, str(folder))

    @unless_down
    def log_text(self, name: str, text: str) -> None:
        self.client.log_text(self.run_id, text, name)

    @unless_down
    def _connect(self) -> None:
        from mlflow import MlflowClient

        self.client = MlflowClient(store.tracking_uri(self.workspace))

    def _experiment(self, name: str) -> str:
        location = None if store.is_remote() else f"{store.artifact_root(self.workspace)}/{name}"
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
    def _create(self, name: str) -> None:
        created = self.client.create_run(self.experiment_id, None, self.tags, printable(name)[:200])
        self.run_id = created.info.run_id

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
