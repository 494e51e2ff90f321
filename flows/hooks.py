"""Prefect's hooks for a run that fails, crashes or is cancelled."""

from collections.abc import Callable
from typing import Any

from prefect.client.schemas.objects import FlowRun
from prefect.states import State

from manyarms.flows.context import recover
from manyarms.flows.notices import conclude
from manyarms.tasks.publish.tracker import Tracker
from manyarms.tasks.workspace.failures import STOPPED
from manyarms.tasks.workspace.folders import Workspace

Locate = Callable[[FlowRun], tuple[Workspace, str]]  # a run's workspace and its study's name
CANCELLED = "The run was cancelled in Prefect."
PREAMBLE = "Flow run encountered an exception: "


def hooks(locate: Locate) -> dict[str, Any]:
    """Make the hooks for a flow, as arguments to `flow`.

    If a run's process is killed, the process that started it calls these.
    """

    def failed(flow: object, flow_run: FlowRun, state: State) -> None:
        reason = str(state.message).removeprefix(PREAMBLE).partition(": ")[2]
        conclude(*locate(flow_run), str(flow_run.id), "failed", reason)

    def crashed(flow: object, flow_run: FlowRun, state: State) -> None:
        workspace, study = locate(flow_run)
        recover(workspace, Tracker(workspace))
        conclude(workspace, study, str(flow_run.id), "crashed", STOPPED)

    def cancelled(flow: object, flow_run: FlowRun, state: State) -> None:
        if state.type == "CANCELLING":  # and not one that never began, as an earlier run was going
            workspace, study = locate(flow_run)
            conclude(workspace, study, str(flow_run.id), "cancelled", CANCELLED)
            Tracker(workspace).close_cancelled(str(flow_run.id), CANCELLED)

    return {"on_failure": [failed], "on_crashed": [crashed], "on_cancellation": [cancelled]}
