"""`manyarms purge`: delete a study's records, and keep its results."""

from pathlib import Path

from manyarms.estimation.errors import InputError, counted, did_you_mean, listed
from manyarms.flows.hosting.environment import enter
from manyarms.tasks.study.settings import Study, load_study
from manyarms.tasks.workspace.folders import Workspace
from manyarms.tasks.workspace.journal import studies


def purge_records(study: str, folder: str) -> str:
    """Delete the records of a study, given by its name or its file, and say what was done."""
    if not Path(folder).expanduser().is_dir():
        raise InputError("There is no workspace {}.", folder)
    workspace = enter(folder)
    name = _name(study, workspace)
    from manyarms.tasks.workspace.pruning import purge_study

    removed, others = purge_study(workspace, name)
    said = f"Removed the stages of {name}, and {counted(removed, 'snapshots')}. Its results stay."
    if others:
        said += f" Some of its records are still here, for {listed(others)}. Purge that too."
    return said


def _name(study: str, workspace: Workspace) -> str:
    known = studies(workspace)
    if study in known:
        return study
    is_file = study.lower().endswith(".toml")
    settings = load_study(Path(study)) if is_file else Study.model_construct(name=study)
    if (name := workspace.name_of(settings)) in known:
        return name
    hint = did_you_mean(settings.name, known)
    raise InputError('No study "{}" has run in {}.{}', settings.name, workspace.root, hint)
