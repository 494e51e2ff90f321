"""`manyarms status`: each study's last run, and whether its next will start."""

import json
from contextlib import suppress
from datetime import datetime
from pathlib import Path
from typing import Any
from zoneinfo import ZoneInfo

import httpx
from croniter import croniter

from manyarms.estimation.errors import InputError
from manyarms.flows.hosting.environment import HOST, enter
from manyarms.tasks.findings.rendering import printable
from manyarms.tasks.workspace.folders import Workspace, is_held
from manyarms.tasks.workspace.journal import Deployed, JournalEntry, read_entry, studies
from manyarms.tasks.workspace.serving import served

NOTHING = "nothing is there to start it"


def report_status(folder: str) -> str:
    """Say how each study in a workspace last ran, and when it will next run."""
    if not Path(folder).expanduser().is_dir():
        raise InputError("There is no workspace {}.", folder)
    workspace = enter(folder)
    lines = []
    for study in studies(workspace):
        entry = read_entry(workspace, study)
        lines += [study, f"  Last run: {_last(workspace, study, entry)}"]
        lines.append(f"  Next run: {_next(workspace, entry.deployed)}")
    return "\n".join(map(printable, lines)) or f"No study has run in {workspace.root}."


def _last(workspace: Workspace, study: str, entry: JournalEntry) -> str:
    last = entry.last
    manifests = sorted((workspace.runs / study).glob("*/manifest.json"))
    if last is None and not manifests:
        return "none yet"
    name = last.name if last else manifests[-1].parent.name
    manifest = {}
    with suppress(OSError, ValueError):
        manifest = json.loads((workspace.runs / study / name / "manifest.json").read_bytes())
    ending = last.ending if last else "failed" if manifest.get("failed_groups") else "completed"
    if last and ending == "running" and not is_held(workspace.active / last.flow_run / "lock"):
        ending = "crashed"
    when = f" ({_shown(last.started)})" if last else ""
    more = [last.reason if last else ""]
    if "withdrawn" in manifest:
        more.append(f"It is withdrawn. {manifest['withdrawn']['reason']}")
    elif warnings := len(manifest.get("warnings", [])):
        more.append(f"Warnings: {warnings}.")
    return " ".join(filter(None, [f"{name}{when}, {ending}.", *more])).strip()


def _next(workspace: Workspace, deployed: Deployed | None) -> str:
    if deployed is None:
        return "not scheduled, as `manyarms serve` has not been given it."
    due = "on request"
    if schedule := deployed.schedule:
        now = datetime.now(ZoneInfo(schedule.timezone))
        due = f"due {_shown(croniter(schedule.cron, now).get_next(datetime))}"
    return f"{due}; {_starter(workspace, deployed)}."


def _starter(workspace: Workspace, deployed: Deployed) -> str:
    from prefect import get_client
    from prefect.exceptions import PrefectException
    from prefect.settings import (
        PREFECT_API_AUTH_STRING,
        PREFECT_API_URL,
        get_current_settings,
        temporary_settings,
    )

    is_served = is_held(workspace.serving(deployed.name))
    address = f"http://{HOST}:{deployed.port}/api"
    if deployed.port is None:
        address = get_current_settings().api.url or ""
    if not address:
        return "set PREFECT_API_URL to see whether anything is there to start it"
    if deployed.port and not is_served:
        return f"{NOTHING}: `manyarms serve` is not running"
    settings: dict[Any, str] = {PREFECT_API_URL: address}
    for each in served(workspace):
        if each.login and f"{each.prefect}/api" == address:
            settings[PREFECT_API_AUTH_STRING] = each.login
    try:
        with (
            temporary_settings(settings),
            get_client(sync_client=True, httpx_settings={"timeout": 5}) as client,
        ):
            found = client.read_deployment_by_name(f"manyarms/{deployed.name}")
            pool = found.work_pool_name and client.read_work_pool(found.work_pool_name)
    except (httpx.HTTPError, PrefectException):
        return f"{NOTHING}: Prefect does not answer, refuses the login, or does not have it"
    if not pool and not is_served:
        return f"{NOTHING}: `manyarms serve` is not running"
    if found.paused or not all(each.active for each in found.schedules):
        return f"{NOTHING}: it is paused in Prefect"
    if not pool:
        return "`manyarms serve` will start it"
    if pool.status != "READY":
        return f'{NOTHING}: the pool "{pool.name}" has no worker'
    return f'a worker of the pool "{pool.name}" will start it'


def _shown(moment: datetime) -> str:
    return f"{moment:%Y-%m-%d %H:%M %Z}"
