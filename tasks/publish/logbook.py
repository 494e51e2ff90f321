"""What a study logs to MLflow: the same flat parameter and metric names in every run."""

import json
import logging
import math
from dataclasses import asdict

from manyarms.estimation.options import Options
from manyarms.estimation.result import DIAGNOSTICS
from manyarms.tasks.findings.comparison import METRICS
from manyarms.tasks.ingest.snapshot import Snapshot
from manyarms.tasks.publish.run_folder import Published
from manyarms.tasks.publish.tracker import Tracker
from manyarms.tasks.report.plots import headline_plot
from manyarms.tasks.report.view import View
from manyarms.tasks.study.settings import Study
from manyarms.tasks.validate.rules import CheckResult
from manyarms.tasks.workspace.digests import code_digest, digest_of, package_versions

STUDY_PARAMETERS = (
    *("by", "key", "missing_values", "categorical", "max_set_aside", "suppress_below"),
    *("suppress_events_below", "people", "display_name", "query"),
)
COLUMN_OPTIONS = ("outcome", "treatment", "covariates")
CURVES = ("lasso", "subset")
GROUPS_BETWEEN_LINES = 5

log = logging.getLogger(__name__)


def run_name(study: Study, changed: list[str]) -> str:
    """The options that are not defaults, then whatever else differs from the last good run."""
    unusual = [
        name
        for name, field in Options.model_fields.items()
        if name not in COLUMN_OPTIONS and getattr(study, name) != field.default
    ]
    parts = [f"{name}={_flat(getattr(study, name))[:30]}" for name in unusual] or ["defaults"]
    other = [name for name in changed if name in COLUMN_OPTIONS or name not in Options.model_fields]
    return ", ".join(parts + [f"new {name}" for name in other])


def parameters(study: Study) -> dict[str, str]:
    given = {name: getattr(study, name) for name in (*Options.model_fields, *STUDY_PARAMETERS)}
    chosen = {name: getattr(study, f"chosen_{name}") for name in ("kind", "weighting", "baseline")}
    sources = {
        x: each.model_dump(exclude={"folder"}, exclude_defaults=True)
        for x, each in study.sources.items()
    }
    checks = [check.model_dump(mode="json") for check in study.checks]
    versions = package_versions()
    code = {"code_digest": code_digest(), "python": versions.pop("python"), "packages": versions}
    given |= chosen | code | {"sources": json.dumps(sources), "checks": json.dumps(checks)}
    return {name: _flat(value) for name, value in given.items()}


def log_data(tracker: Tracker, study: Study, snapshot: Snapshot) -> None:
    tracker.log_parameters(_of_data(snapshot))
    tracker.log_dataset(study.slug, snapshot.data_digest, f"warehouse/{snapshot.path.name}")


def log_checks(tracker: Tracker, checks: list[CheckResult]) -> None:
    tracker.log_metrics(_failed(checks))
    tracker.attach(_as_file(checks))


def log_results(tracker: Tracker, published: Published, snapshot: Snapshot) -> None:
    findings, study = published.findings, published.findings.study
    figures = findings.diagnostics | published.comparison.metrics
    tracker.log_files(published.folder)
    if not study.by:
        view = View.of(findings, next(iter(findings.results.values())))
        _log_fit(tracker, {"group": "all"}, figures, view)
        return
    _log_fit(tracker, {"group": "all"}, figures, None)
    groups = [*findings.results, *findings.failures]
    shared = parameters(study) | _of_data(snapshot)
    for done, group in enumerate(groups, 1):
        result, child = findings.results.get(group), tracker.child(str(group))
        own = (result.diagnostics if result else {}) | _failed(findings.checks)
        child.attach(_as_file(findings.checks))
        fit = View.of(findings, result) if result else None
        _log_fit(child, shared | {"group": str(group)}, own, fit)
        child.finish(findings.failures.get(group))
        if done % GROUPS_BETWEEN_LINES == 0:
            log.info("  %d of %d groups are in MLflow", done, len(groups))


def _log_fit(
    tracker: Tracker, given: dict[str, str], figures: dict[str, float], view: View | None
) -> None:
    """A figure that does not apply is logged as NaN, so that any two runs can be compared."""
    tracker.log_parameters(given | {"chosen_method": view.result.method if view else ""})
    metrics: dict[str, float | list[float]] = dict.fromkeys((*DIAGNOSTICS, *METRICS), math.nan)
    for method in CURVES:
        risks = view.result.tuning.query("method == @method")["risk"].tolist() if view else []
        metrics[f"tuning_risk_{method}"] = risks or math.nan
    tracker.log_metrics(metrics | figures)
    if view is not None:
        files = {"tuning.csv": view.result.tuning.to_csv(index=False).encode()}
        tracker.attach(files | ({"effects.png": plot} if (plot := headline_plot(view)) else {}))


def _of_data(snapshot: Snapshot) -> dict[str, str]:
    """The first is of the study's columns, and names its snapshot. The second is of whole files."""
    return {
        "data_digest": snapshot.data_digest,
        "files_digest": digest_of(sorted(snapshot.digests.values())),
    }


def _failed(checks: list[CheckResult]) -> dict[str, float]:
    return {"checks_failed": sum(not check.passed for check in checks)}


def _as_file(checks: list[CheckResult]) -> dict[str, bytes]:
    return {"validation.json": json.dumps([asdict(check) for check in checks], indent=2).encode()}


def _flat(value: object) -> str:
    if isinstance(value, dict):
        value = [f"{key}={each}" for key, each in value.items()]
    if isinstance(value, list):
        return ",".join(map(str, value))
    return "" if value is None else str(value)
