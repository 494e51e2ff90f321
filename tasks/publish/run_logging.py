"""What a study logs to MLflow: the same flat parameter and metric names in every run."""

import json
import logging
import math
import re
from collections import defaultdict
from contextlib import suppress
from pathlib import Path
from typing import Any

import pandas as pd

from manyarms.estimation.data.levels import SEPARATOR
from manyarms.estimation.options import Options
from manyarms.estimation.result import DIAGNOSTICS
from manyarms.tasks.findings.comparison import METRICS
from manyarms.tasks.load.snapshot import Snapshot
from manyarms.tasks.publish import unlogged
from manyarms.tasks.publish.run_folder import write_json
from manyarms.tasks.publish.stored import StoredRun
from manyarms.tasks.publish.tracker import NOTICE, Tracker
from manyarms.tasks.study.settings import Study
from manyarms.tasks.workspace import migrations
from manyarms.tasks.workspace.digests import digest_of
from manyarms.tasks.workspace.folders import whole

STUDY_PARAMETERS = (
    *("by", "key", "missing_values", "categorical", "max_set_aside", "suppress_below"),
    *("suppress_events_below", "people", "display_name", "query"),
)
COLUMN_OPTIONS = ("outcome", "treatment", "covariates")
CURVES = ("lasso", "subset")
GROUPS_BETWEEN_LINES = 5
PATTERNS = ("treatment", "covariates")  # the options that may select columns by a pattern
MOST_FAIRNESS_METRICS = 200  # nine for each covariate; MLflow's pages cannot show thousands
MOST_TRIES = 3  # to log a run that MLflow missed, which may have been deleted there

log = logging.getLogger(__name__)


def run_name(study: Study, changed: list[str]) -> str:
    """Name a run by its options that are not defaults, and what else differs from the last run."""
    unusual = [
        name
        for name, field in Options.model_fields.items()
        if name not in COLUMN_OPTIONS and getattr(study, name) != field.default
    ]
    parts = [f"{name}={_flat(getattr(study, name))[:30]}" for name in unusual] or ["defaults"]
    other = [name for name in changed if name in COLUMN_OPTIONS or name not in Options.model_fields]
    return ", ".join(parts + [f"new {name}" for name in other])


def parameters(study: Study, code: str, versions: dict[str, str]) -> dict[str, str]:
    """List the settings, and the digest and versions of the code that they were run with."""
    given = {name: getattr(study, name) for name in (*Options.model_fields, *STUDY_PARAMETERS)}
    chosen = {name: getattr(study, f"chosen_{name}") for name in ("kind", "weighting", "baseline")}
    sources = {
        x: each.model_dump(exclude={"folder"}, exclude_defaults=True)
        for x, each in study.sources.items()
    }
    checks = [check.model_dump(mode="json") for check in study.checks]
    packages = {name: version for name, version in versions.items() if name != "python"}
    given |= chosen | {"code_digest": code, "python": versions.get("python"), "packages": packages}
    given |= {"sources": json.dumps(sources), "checks": json.dumps(checks)}
    return {name: _flat(value) for name, value in given.items()}


def log_data(tracker: Tracker, study: Study, snapshot: Snapshot) -> None:
    """Log which records the run is of."""
    tracker.log_parameters(_of_data(snapshot.data_digest, snapshot.digests))
    tracker.log_dataset(study.slug, snapshot.data_digest, f"warehouse/{snapshot.path.name}")


def log_checks(tracker: Tracker, checks: list[dict[str, Any]]) -> None:
    """Log the checks' results, and count those that failed."""
    tracker.log_metrics({"checks_failed": sum(not check["passed"] for check in checks)})
    tracker.log_json("validation.json", checks)


def log_folder(tracker: Tracker, folder: Path) -> None:
    """Log a published run from its folder alone, with a child run for each group."""
    run = StoredRun(tracker.workspace, folder, migrations.manifest(folder / "manifest.json"))
    tracker.log_files(folder)
    if "study" not in (manifest := run.manifest):  # it is the simulation's
        return
    figures = run.diagnostics()
    groups = figures.pop("groups", {})
    log_checks(tracker, manifest["checks"])
    _log_fit(tracker, {"group": "all"} | _choices(manifest, ""), figures, folder)
    if amends := manifest.get("amends"):
        tracker.link_amendment(amends["mlflow_run_id"], amends["reason"])
    correlations = _covariate_correlations(run)
    if () in correlations:
        tracker.log_metrics(correlations[()])
    if not run.study.by:
        return
    study = run.study.changed(
        {x: manifest[f"{x}_as_given"] for x in PATTERNS if f"{x}_as_given" in manifest}
    )
    shared = parameters(study, manifest["code_digest"], manifest["package_versions"])
    shared |= _of_data(manifest["data_digest"], manifest["source_digests"])
    by_name = {SEPARATOR.join(labels): each for labels, each in correlations.items()}
    names = [*groups, *manifest["failed_groups"]]
    for done, group in enumerate(names, 1):
        child, own = tracker.child(group), folder / "groups" / str(done)
        log_checks(child, manifest["checks"])
        given = shared | {"group": group} | _choices(manifest, group)
        _log_fit(child, given, groups.get(group, {}) | by_name.get(group, {}), own)
        if own.is_dir():
            child.log_files(own)
        child.finish(manifest["failed_groups"].get(group))
        if done % GROUPS_BETWEEN_LINES == 0:
            log.info("  %d of %d groups are in MLflow", done, len(names))


def finish(tracker: Tracker, failure: str | None = None) -> None:
    """End a run in MLflow.

    If that missed any of it, try once more, and else leave it to the next.
    """
    tracker.finish(failure)
    if tracker.faults:
        if tracker.run_id is not None and _log_again(tracker, tracker.entry):
            tracker.faults.clear()
        else:
            unlogged.remember(tracker.workspace, tracker.entry)


def log_missed_runs(tracker: Tracker) -> int:
    """Log the earlier runs that MLflow missed, and count them."""
    workspace, count = tracker.workspace, 0
    with workspace.lock("arrears"):
        for entry in () if tracker.faults else unlogged.remembered(workspace):
            if entry.run_id is None and entry.study == tracker.entry.study:
                entry.experiment = tracker.entry.experiment  # its own may have been refused
            entry.tries += 1
            is_logged = _log_again(tracker, entry)
            if not is_logged and entry.tries < MOST_TRIES:  # MLflow may be down again
                unlogged.remember(workspace, entry)
                break
            unlogged.forget(workspace, entry)
            count += is_logged
    return count


def _log_again(tracker: Tracker, entry: unlogged.UnloggedRun) -> bool:
    again, workspace = tracker.resumed(entry), tracker.workspace
    folder = workspace.runs / entry.study / entry.folder
    with suppress(OSError, ValueError):  # a run that failed has no folder
        manifest = json.loads((folder / "manifest.json").read_bytes())
        if again.run_id and not manifest.get("mlflow_run_id"):
            with whole(folder / "manifest.json", workspace.scratch) as draft:
                write_json(draft, manifest | {"mlflow_run_id": again.run_id})
        log_folder(again, folder)
        if (notice := folder / NOTICE).exists():
            again.withdraw(str(again.run_id), notice.read_text("utf-8").strip(), [])
    again.finish(entry.failure)
    return not again.faults


def _choices(manifest: dict[str, Any], group: str) -> dict[str, str]:
    """Give the parameters that the run itself settled for one group."""
    return {
        "chosen_method": manifest.get("methods", {}).get(group, ""),
        "chosen_model": manifest.get("facts", {}).get(group, {}).get("model", ""),
        "amends": (manifest.get("amends") or {}).get("run", ""),
    }


def _covariate_correlations(run: StoredRun) -> dict[tuple[str, ...], dict[str, float]]:
    """Give each group's metrics of fairness, for its latest period.

    They are each covariate's correlation with the effects, and the flags in each quartile of it.
    """
    metrics: dict[tuple[str, ...], dict[str, float]] = defaultdict(dict)
    table = run.side_table("fairness")
    for line in table.to_dict("records"):
        own = metrics[tuple(line[name] for name in run.study.by)]
        name = (
            re.sub(r"\W+", "_", line["covariate"], flags=re.ASCII).strip("_")[:100] or "covariate"
        )
        if len(own) < MOST_FAIRNESS_METRICS or f"correlation/{name}" in own:
            own[f"correlation/{name}"] = line["correlation"]
            for side in ("above", "below"):
                own[f"flagged_{side}_by_quartile/{name}/{line['quartile']}"] = line[side]
    return dict(metrics)


def _log_fit(
    tracker: Tracker, given: dict[str, str], figures: dict[str, float], folder: Path
) -> None:
    """Log one fit's parameters and metrics.

    A figure that does not apply is logged as NaN, so that any two runs can be compared.
    """
    tracker.log_parameters(given)
    metrics: dict[str, float | list[float]] = dict.fromkeys((*DIAGNOSTICS, *METRICS), math.nan)
    path = folder / "tuning.csv"
    tuning = pd.read_csv(path) if path.exists() else None
    for method in CURVES:
        risks = [] if tuning is None else tuning["risk"][tuning["method"] == method].tolist()
        metrics[f"tuning_risk_{method}"] = risks or math.nan
    tracker.log_metrics(metrics | figures)


def _of_data(data: str, files: dict[str, str]) -> dict[str, str]:
    """Give the two digests of a run's data. The first is of its columns, and names its snapshot.

    The second is of whole files.
    """
    return {"data_digest": data, "files_digest": digest_of(sorted(files.values()))}


def _flat(value: object) -> str:
    if isinstance(value, dict):
        value = [f"{key}={each}" for key, each in value.items()]
    if isinstance(value, list):
        return ",".join(map(str, value))
    return "" if value is None else str(value)
