"""Mark a published run as not to be used. Nothing is deleted."""

import json
import re
from contextlib import suppress
from datetime import UTC, datetime
from html import escape
from uuid import UUID

from prefect import get_client
from prefect.exceptions import ObjectNotFound

from manyarms.tasks.publish.stored import StoredRun
from manyarms.tasks.publish.tracker import NOTICE, WITHDRAWN, Tracker
from manyarms.tasks.workspace.failures import RunError
from manyarms.tasks.workspace.folders import Workspace, whole

BANNER = re.compile(r'<body>(\n<p id="withdrawn".*?</p>)?', re.DOTALL)
STYLE = "border: 3px solid #b3460a; padding: 0.6rem 1rem; font-weight: 600"


def withdraw_run(workspace: Workspace, run: str, reason: str) -> StoredRun:
    """Mark a run as withdrawn, in its folder and in MLflow.

    `run` is its name, its folder, or its id in MLflow.
    """
    stored = StoredRun.find(workspace, run)
    folder, manifest = stored.folder, stored.manifest
    now = datetime.now(UTC)
    notice = f"Withdrawn on {now:%Y-%m-%d}. Do not use these results. {reason}".strip()
    manifest["withdrawn"] = {"at": now.isoformat(), "reason": reason}
    texts = {
        "manifest.json": json.dumps(manifest, indent=2, ensure_ascii=False) + "\n",
        NOTICE: notice + "\n",
    }
    if (report := folder / "report.html").exists():
        banner = f'<body>\n<p id="withdrawn" style="{STYLE}">{escape(notice)}</p>'
        texts[report.name] = BANNER.sub(lambda _: banner, report.read_text("utf-8"), count=1)
    for name, text in texts.items():
        with whole(folder / name, workspace.scratch) as draft:
            draft.write_text(text, "utf-8")
    if logged := manifest.get("mlflow_run_id"):
        tracker = Tracker(workspace)
        tracker.withdraw(logged, notice, [folder / name for name in texts])
        if tracker.faults:
            raise RunError(
                f"{tracker.faults[0]} The folder is marked; run this again to mark MLflow."
            )
    return stored


def mark_in_prefect(run: StoredRun) -> None:
    """Rename and tag the flow run of a withdrawn run, if this Prefect server has it."""
    identifier = UUID(run.manifest["prefect_run_id"])
    with get_client(sync_client=True) as client, suppress(ObjectNotFound):
        found = client.read_flow_run(identifier)
        name = f"{WITHDRAWN}{found.name.removeprefix(WITHDRAWN)}"
        client.update_flow_run(identifier, name=name, tags=sorted({*found.tags, "withdrawn"}))
