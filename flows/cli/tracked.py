"""The tracked commands, as a terminal sees them: progress and a summary, with no library noise."""

import gc
import logging
import shlex
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING

from manyarms.estimation.errors import InputError
from manyarms.flows.hosting.environment import enter
from manyarms.flows.hosting.servers import prefect_api
from manyarms.flows.run_request import RunRequest
from manyarms.tasks.publish.store import tracking_uri
from manyarms.tasks.study.settings import Study, load_study
from manyarms.tasks.workspace import migrations
from manyarms.tasks.workspace.failures import RunError
from manyarms.tasks.workspace.folders import Workspace

if TYPE_CHECKING:
    from manyarms.tasks.publish.run_folder import Published
    from manyarms.tasks.publish.stored import StoredRun

SLOW_IMPORTS = ("manyarms.flows.study_flow", "manyarms.tasks.validate.suite", "mlflow")

log = logging.getLogger(__name__)


def run_tracked(study: Study, folder: str, dask: str | None) -> None:
    """Run a study as a tracked flow, and print its summary."""
    _run(study, enter(folder), RunRequest(dask))


def run_again(earlier: "StoredRun", dask: str | None) -> None:
    """Repeat an earlier run on its own snapshot, and print what differs."""
    from manyarms.flows.cli.stored import differences

    if earlier.manifest.get("amends"):
        raise InputError(
            "Run {} is an amendment, whose figures come from several runs. Repeat the run that it "
            "amends, or amend that again.",
            earlier.name,
        )
    earlier.standing().snapshot()  # so that a run that cannot be repeated is told at once
    study = earlier.study.changed({"accept": migrations.accepted_findings(earlier.manifest)})
    done: list[Published] = []
    with _quiet_prefect(earlier.workspace):
        from manyarms.flows.study_flow import start_study

        try:
            start_study(study, earlier.workspace, RunRequest(dask, repeats=earlier), done.append)
        finally:
            for published in done:
                again = earlier.find(earlier.workspace, published.folder.name)
                print(f"\n{differences(earlier, again)}")


def run_amendment(earlier: "StoredRun", reason: str, file: Path | None, dask: str | None) -> None:
    """Amend a run, reading its sources as it did or as a study `file` says."""
    from manyarms.tasks.amend.models import AmendmentRequest

    request = AmendmentRequest(earlier, reason)
    study = request.study(load_study(file) if file else None)
    _run(study, earlier.workspace, RunRequest(dask, amends=request))


def withdraw_everywhere(workspace: Workspace, run: str, reason: str) -> Path:
    """Mark a run as withdrawn in its folder, in MLflow and in Prefect, and give the folder."""
    from manyarms.tasks.publish.withdrawal import mark_in_prefect, withdraw_run

    withdrawn = withdraw_run(workspace, run, reason)
    try:
        with prefect_api(workspace):
            mark_in_prefect(withdrawn)
    except RunError as error:
        raise RunError(f"{error} The rest is marked; run this again to mark Prefect.") from None
    return withdrawn.folder


def run_demo(name: str, folder: str, dask: str | None) -> None:
    """Run one of the demonstration studies as a tracked flow."""
    workspace = enter(folder)
    from manyarms.tasks.examples.demos import SIMULATED, demo_study

    _run(
        demo_study(name, workspace),
        workspace,
        RunRequest(dask, name if name in SIMULATED else None),
    )


def run_simulation(runs: int, seed: int, folder: str, dask: str | None) -> None:
    """Run the paper's simulation study as a tracked flow, and print its summary."""
    workspace = enter(folder)
    with _quiet_prefect(workspace):
        from manyarms.flows import simulation_flow

        summary, results = simulation_flow.run_simulation(runs, seed, workspace, dask)
    print(f"\n{summary}\n\nFigures and results: {_near(results)}\n{_how_to_browse(workspace)}")


def _run(study: Study, workspace: Workspace, request: RunRequest) -> None:
    """Run the flow, and only then print the summary, so that a closed pipe cannot fail the flow."""
    done: list[Published] = []
    with _quiet_prefect(workspace):
        from manyarms.flows.study_flow import start_study

        try:
            start_study(study, workspace, request, done.append)
        finally:
            for published in done:
                _show(published, workspace)


def _show(published: "Published", workspace: Workspace) -> None:
    from manyarms.tasks.findings.rendering import for_terminal

    print(f"\n{for_terminal(published.findings)}\n")
    print(f"Report:    {_near(published.folder / 'report.html')}")
    print(f"Estimates: {_near(published.folder / 'estimates.csv')}")
    print(_how_to_browse(workspace), flush=True)


@contextmanager
def _quiet_prefect(workspace: Workspace) -> Iterator[None]:
    warnings.simplefilter("ignore")
    logging.raiseExceptions = False  # or Prefect prints each batch of logs that it cannot send
    log.info("Starting")
    with prefect_api(workspace, meanwhile=lambda: _warm_up(workspace)):
        yield


def _warm_up(workspace: Workspace) -> None:
    """Load the slow libraries and open MLflow's store, while Prefect's server starts."""
    _load_libraries(SLOW_IMPORTS)
    with suppress(Exception):  # the run tries again, and reports the fault
        tracking_uri(workspace)


def _load_libraries(names: Sequence[str]) -> None:
    gc.disable()  # they make millions of objects and no garbage
    for name in names:
        import_module(name)
    gc.freeze()
    gc.enable()


def _how_to_browse(workspace: Workspace) -> str:
    elsewhere = f" --workspace {shlex.quote(str(_near(workspace.root)))}"
    return f"To compare runs in MLflow: manyarms serve{elsewhere * (workspace.root != Path.cwd())}"


def _near(path: Path) -> Path:
    return path.relative_to(Path.cwd()) if path.is_relative_to(Path.cwd()) else path
