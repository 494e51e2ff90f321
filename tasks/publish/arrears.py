"""What MLflow missed of a run while it was down, kept until a later run can hand it over."""

import json
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from pydantic import BaseModel, ConfigDict

from manyarms.tasks.publish import store
from manyarms.tasks.workspace.digests import digest_of
from manyarms.tasks.workspace.folders import Workspace, whole

MOST_TRIES = 3  # by runs that did reach MLflow; it may have been deleted there


class Arrears(BaseModel):
    model_config = ConfigDict(ser_json_inf_nan="constants")

    study: str = ""
    folder: str = ""  # the run's, among the study's
    experiment: str = ""
    run_id: str | None = None
    name: str = ""
    tags: dict[str, str] = {}
    parameters: dict[str, str] = {}
    metrics: dict[str, list[float]] = {}
    files: dict[str, str] = {}  # in base 64
    failure: str | None = None
    is_ended: bool = False
    children: list["Arrears"] = []
    tries: int = 0


def keep(workspace: Workspace, arrears: Arrears) -> None:
    """Or forget them, once they are settled or hopeless."""
    path = _folder(workspace) / f"{arrears.folder}.json"
    with suppress(OSError):  # a full disk may be why MLflow failed
        if arrears.is_ended or arrears.tries >= MOST_TRIES:
            path.unlink(missing_ok=True)
        else:
            with whole(path, workspace.scratch) as draft:
                draft.write_text(arrears.model_dump_json(), "utf-8")


def kept(workspace: Workspace) -> Iterator[Arrears]:
    for path in sorted(_folder(workspace).glob("*.json")):
        with suppress(OSError, ValueError):
            yield Arrears.model_validate(json.loads(path.read_bytes()))


def published(workspace: Workspace, arrears: Arrears) -> Path | None:
    """The run's folder, whose manifest is told of a run that MLflow has only now created."""
    folder = workspace.runs / arrears.study / arrears.folder
    try:
        manifest = json.loads((folder / "manifest.json").read_bytes())
    except (OSError, ValueError):
        return None
    if arrears.run_id and not manifest.get("mlflow_run_id"):
        text = json.dumps(
            manifest | {"mlflow_run_id": arrears.run_id}, indent=2, ensure_ascii=False
        )
        with whole(folder / "manifest.json", workspace.scratch) as draft:
            draft.write_text(text + "\n", "utf-8")
    return folder


def _folder(workspace: Workspace) -> Path:
    """One for each server, as results must not go to another than they were meant for."""
    server = store.without_login(store.configured_uri() or "")
    return workspace.journal / "arrears" / digest_of(server)[:12]
