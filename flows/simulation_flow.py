"""The paper's simulation study as a flow: a task and a child run for each cell."""

import logging
from dataclasses import asdict
from pathlib import Path

import pandas as pd
from prefect import flow

from manyarms.estimation.simulation.paper_study import Cell, run_cell, sweeps
from manyarms.flows.context import attach_summary, task_runner, tracked
from manyarms.flows.hooks import hooks
from manyarms.flows.hosting.outage import outage_as_error
from manyarms.tasks.publish.run_folder import write_json
from manyarms.tasks.publish.tracker import Tracker
from manyarms.tasks.report.canvas import as_png
from manyarms.tasks.report.simulation import accuracy_figure, rates_figure
from manyarms.tasks.steps import step
from manyarms.tasks.workspace.digests import package_versions
from manyarms.tasks.workspace.folders import Workspace, whole
from manyarms.tasks.workspace.migrations import FORMAT_VERSION
from manyarms.tasks.workspace.recovery import Run

SIMULATION = "manyarms-simulation"

log = logging.getLogger(__name__)


@step("Simulate a cell", "Simulate {name}")
def simulate_cell(name: str, cell: Cell, runs: int, seed: int) -> pd.DataFrame:
    """Simulate one setting of the study so many times."""
    return run_cell(cell, runs, seed)


@step("Publish")
def publish(results: pd.DataFrame, settings: dict[str, int], run: Run, tracker: Tracker) -> Path:
    """Write the simulation's results and figures to a run's folder, and log them to MLflow."""
    folder = run.workspace.runs / SIMULATION / run.name
    manifest = {
        "format_version": FORMAT_VERSION,
        **settings,
        "package_versions": package_versions(),
    }
    manifest |= {"prefect_run_id": run.flow_run, "mlflow_run_id": tracker.run_id}
    with whole(folder, run.drafts) as draft:
        draft.mkdir()
        results.to_csv(draft / "results.csv", index=False)
        (draft / "accuracy.png").write_bytes(as_png(accuracy_figure(results)))
        (draft / "rates.png").write_bytes(as_png(rates_figure(results)))
        write_json(draft / "manifest.json", manifest)
    tracker.log_files(folder)
    return folder


def simulate(runs: int, seed: int, workspace: Workspace, dask: str | None) -> tuple[str, Path]:
    """Simulate every setting, and give a summary as a Markdown table, and the folder of results."""
    settings = {"runs": runs, "seed": seed}
    cells = {cell: _name(cell) for sweep in sweeps().values() for cell in sweep}
    with tracked(workspace, SIMULATION, f"runs={runs}, seed={seed}") as (run, tracker):
        tracker.log_parameters(settings)
        errors = {}
        with task_runner(dask, threads=1) as runner:
            futures = {
                cell: runner.submit(simulate_cell, {"name": name, "cell": cell, **settings})
                for cell, name in cells.items()
            }
            for cell, future in futures.items():
                errors[cell] = future.result()
                log.info("Cell %d of %d: %s", len(errors), len(cells), cells[cell])
                child = tracker.child(cells[cell])
                child.log_parameters(asdict(cell) | settings)
                child.log_metrics({f"mse_{r.estimator}": r.mse for r in errors[cell].itertuples()})
                child.finish()
        results = pd.concat(
            errors[cell].assign(sweep=name, **asdict(cell))
            for name, sweep in sweeps().items()
            for cell in sweep
        )
        folder = publish(results, settings, run, tracker)
        summary = _summary(errors)
        attach_summary(summary)
    return summary, folder


@outage_as_error()
def run_simulation(
    runs: int, seed: int, workspace: Workspace, dask: str | None
) -> tuple[str, Path]:
    """Run the simulation study as a Prefect flow in a workspace."""
    return flow(name=SIMULATION, persist_result=False, **hooks(lambda _: (workspace, SIMULATION)))(
        lambda: simulate(runs, seed, workspace, dask)
    )()


def _name(cell: Cell) -> str:
    return ", ".join(f"{name}={value}" for name, value in asdict(cell).items())


def _summary(errors: dict[Cell, pd.DataFrame]) -> str:
    sparse, dense = (errors[Cell(s=s)].set_index("estimator") for s in (2, 100))
    lines = [
        "Mean squared error (Monte Carlo error) at n = 1000, k = 100, alpha = beta = 0.25:\n",
        f"| {'estimator':16} | {'s = 2':17} | {'s = 100':17} |",
        f"|{'-' * 18}|{'-' * 19}|{'-' * 19}|",
    ]
    for name in sparse.index:
        cells = [f"{t.mse[name]:.4f} ({t.mse_error[name]:.4f})" for t in (sparse, dense)]
        lines.append(f"| {name:16} | {cells[0]:>17} | {cells[1]:>17} |")
    return "\n".join(lines)
