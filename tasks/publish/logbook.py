"""What a study logs to MLflow: the same flat parameter and metric names in every run."""

import json
import math
from dataclasses import asdict
from pathlib import Path

from manyarms.estimation.options import Options
from manyarms.estimation.result import DIAGNOSTICS
from manyarms.tasks.findings.comparison import METRICS
from manyarms.tasks.ingest.warehouse import Snapshot
from manyarms.tasks.publish.run_folder import Published
from manyarms.tasks.publish.tracker import Tracker
from manyarms.tasks.report.plots import headline_plot
from manyarms.tasks.report.view import View
from manyarms.tasks.study.settings import Study
from manyarms.tasks.validate.rules import CheckResult

STUDY_PARAMETERS = ("by", "key", "missing_values", "categorical", "max_set_aside", "suppress_below")
COLUMN_OPTIONS = ("outcome", "treatment", "covariates")
CURVES = ("lasso", "subset")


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
    return {name: _flat(value) for name, value in (given | chosen).items()}


def log_data(tracker: Tracker, study: Study, snapshot: Snapshot) -> None:
    tracker.log_parameters({"data_digest": snapshot.data_digest})
    tracker.log_dataset(study.slug, snapshot.data_digest, f"warehouse/{snapshot.path.name}")


def log_checks(tracker: Tracker, checks: list[CheckResult]) -> None:
    tracker.log_metrics({"checks_failed": sum(not check.passed for check in checks)})
    tracker.log_text("validation.json", json.dumps([asdict(check) for check in checks], indent=2))


def log_results(tracker: Tracker, published: Published, snapshot: Snapshot, drafts: Path) -> None:
    findings, study = published.findings, published.findings.study
    figures = findings.diagnostics | published.comparison.metrics
    only = None if study.by else next(iter(findings.results.values()))
    tracker.rename(run_name(study, published.changed))
    tracker.log_files(published.folder)
    _log_fit(tracker, "all", figures, View.of(findings, only) if only else None, drafts)
    if only is not None:
        return
    for group in [*findings.results, *findings.failures]:
        child = tracker.child(str(group))
        child.log_parameters(parameters(study) | {"data_digest": snapshot.data_digest})
        log_checks(child, findings.checks)
        result = findings.results.get(group)
        _log_fit(
            child,
            str(group),
            result.diagnostics if result else {},
            View.of(findings, result) if result else None,
            drafts,
        )
        child.finish(findings.failures.get(group))


def _log_fit(
    tracker: Tracker, group: str, figures: dict[str, float], view: View | None, drafts: Path
) -> None:
    """A figure that does not apply is logged as NaN, so that any two runs can be compared."""
    result = view.result if view else None
    tracker.log_parameters({"group": group, "chosen_method": result.method if result else ""})
    tracker.log_metrics({name: figures.get(name, math.nan) for name in (*DIAGNOSTICS, *METRICS)})
    for method in CURVES:
        risks = result.tuning.query("method == @method")["risk"].tolist() if result else []
        tracker.log_metrics({f"tuning_risk_{method}": risks or [math.nan]})
    if view is not None:
        extras = drafts / "extras"
        extras.mkdir(exist_ok=True)
        view.result.tuning.to_csv(extras / "tuning.csv", index=False)
        (extras / "effects.png").unlink(missing_ok=True)  # the last group's
        if plot := headline_plot(view):
            (extras / "effects.png").write_bytes(plot)
        tracker.log_files(extras)


def _flat(value: object) -> str:
    if isinstance(value, dict):
        value = [f"{key}={each}" for key, each in value.items()]
    if isinstance(value, list):
        return ",".join(map(str, value))
    return "" if value is None else str(value)
