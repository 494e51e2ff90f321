"""A tracked run from a script, a notebook or a flow of one's own."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

from manyarms.estimation.errors import InputError
from manyarms.estimation.refusals import NAMED_MODELS
from manyarms.flows.hosting.environment import borrowed_environment
from manyarms.flows.run_request import RunRequest
from manyarms.tasks.study.settings import load_study
from manyarms.tasks.workspace.failures import RunError, full_message
from manyarms.tasks.workspace.folders import Workspace

if TYPE_CHECKING:
    import pandas as pd

    from manyarms.tasks.publish.run_folder import Published


@dataclass(frozen=True)
class StudyRun:
    """What `run_study` returns: the table of estimates, the run's folder, and its warnings."""

    table: "pd.DataFrame"
    folder: Path
    warnings: list[str]  # what may change a decision
    notes: list[str] = field(default_factory=list)  # the bookkeeping


def run_study(study: str | Path, workspace: str | Path = ".", **options: Any) -> StudyRun:
    """Run a study file as `manyarms run` does. `options` override the file's.

    Inside a Prefect flow or task it is a subflow. Raises InputError if the study or its records
    cannot be used, and RuntimeError if the run fails in another way.
    """
    if any(not isinstance(options.get(name, ""), str) for name in NAMED_MODELS):
        raise InputError("A tracked run takes its models by name. Use estimate for your own.")
    settings, place = load_study(Path(study)).changed(options), Workspace.open(workspace)
    done: list[Published] = []
    with borrowed_environment():
        from prefect.runtime import flow_run, task_run

        from manyarms.flows.hosting.servers import prefect_api
        from manyarms.flows.study_flow import start_study

        if flow_run.id or task_run.id:  # so an error goes on to Prefect
            start_study(settings, place, RunRequest(), done.append)
        else:
            try:
                with prefect_api(place, home=place.prefect):
                    start_study(settings, place, RunRequest(), done.append)
            except (InputError, RunError) as error:
                if full_message(error) != str(error):
                    error.add_note(f"In full: {full_message(error)}")  # a traceback shows it
                raise
    return StudyRun(
        done[0].findings.table, done[0].folder, done[0].findings.warnings, done[0].findings.notes
    )
