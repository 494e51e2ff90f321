"""Write runs/STUDY/RUN, which appears whole or not at all."""

import json
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import pandas as pd

from manyarms.tasks.findings.comparison import Comparison, compare
from manyarms.tasks.findings.ratings import PAGE_TABLES
from manyarms.tasks.findings.results import Findings
from manyarms.tasks.findings.tables import as_csv
from manyarms.tasks.fit.job import Job
from manyarms.tasks.load.snapshot import Snapshot
from manyarms.tasks.publish.difference import changed_settings, records_changed
from manyarms.tasks.publish.history import good_runs, origin
from manyarms.tasks.report.page import render_report
from manyarms.tasks.report.plots import headline_plot
from manyarms.tasks.report.view import View
from manyarms.tasks.workspace.digests import code_digest, package_versions
from manyarms.tasks.workspace.folders import whole
from manyarms.tasks.workspace.migrations import FORMAT_VERSION
from manyarms.tasks.workspace.recovery import Run


@dataclass(frozen=True)
class Published:
    """A run that has been published: its folder, its findings, and how it differs from the last."""

    folder: Path
    findings: Findings
    comparison: Comparison
    changed: list[str]  # what differs from the last good run: settings, or "data"


@dataclass(frozen=True)
class Provenance:
    """The snapshot, fits, suite and earlier runs that a run's figures came from."""

    snapshot: Snapshot
    jobs: Sequence[Job] = ()
    suite: dict[str, Any] | None = None  # as Great Expectations writes it
    repeats: str | None = None  # the name of a run whose snapshot was fitted again
    amends: dict[str, Any] | None = None  # the manifest's entry, from amend/models.py


def publish_run(
    findings: Findings, provenance: Provenance, run: Run, mlflow_run: str | None
) -> Published:
    """Compare a run with the last good one, and write its folder."""
    folder = run.workspace.runs / run.workspace.name_of(findings.study) / run.name
    before = findings.amendment.run if findings.amendment else provenance.repeats
    comparison, earlier = _compare_with_last_good(
        folder.parent, findings, _manifest(findings, provenance, run), before
    )
    findings = replace(findings, remarks=(*findings.remarks, *comparison.warnings))
    manifest = _manifest(findings, provenance, run)
    manifest |= {"mlflow_run_id": mlflow_run, "previous_run": comparison.previous}
    diagnostics: dict[str, Any] = findings.diagnostics | comparison.metrics
    if findings.study.by:
        diagnostics["groups"] = {str(g): fit.diagnostics for g, fit in findings.results.items()}

    with whole(folder, run.drafts) as draft:
        draft.mkdir()
        _write_tables(findings, draft)
        (draft / "report.html").write_text(render_report(findings, comparison, run.name), "utf-8")
        for number, result in enumerate(findings.results.values(), 1):
            own = draft / "groups" / str(number) if findings.study.by else draft
            own.mkdir(parents=True, exist_ok=True)
            result.tuning.to_csv(own / "tuning.csv", index=False)
            if plot := headline_plot(View.of(findings, result)):
                (own / "effects.png").write_bytes(plot)
        write_json(draft / "expectations.json", provenance.suite)
        write_json(draft / "diagnostics.json", diagnostics)
        write_json(draft / "manifest.json", manifest)
    return Published(folder, findings, comparison, _changed(earlier, manifest))


def _write_tables(findings: Findings, folder: Path) -> None:
    """Write every table, with its headings even if it has no rows, so that scripts find it."""
    tables = {"estimates": findings.table} | findings.tables
    if findings.amendment:
        tables["revisions"] = findings.amendment.revisions
    for name, table in tables.items():
        (folder / f"{name}.csv").write_text(as_csv(table), "utf-8", newline="")
        table.to_parquet(folder / f"{name}.parquet", index=False)
    for name in PAGE_TABLES:
        if len(table := getattr(findings, name)):
            table.to_parquet(folder / f"{name}.parquet", index=False)


def write_json(path: Path, content: object) -> None:
    """Write something as indented JSON, in UTF-8."""
    path.write_text(json.dumps(content, indent=2, ensure_ascii=False) + "\n", "utf-8")


def _manifest(findings: Findings, provenance: Provenance, run: Run) -> dict[str, Any]:
    snapshot = provenance.snapshot
    study = findings.study.model_dump(mode="json", exclude=set(type(findings.options).model_fields))
    return {
        "format_version": FORMAT_VERSION,
        "run": run.name,
        "started": run.started.isoformat(),
        "study": study,
        "origin": origin(findings.study, run.workspace.root),
        "options": findings.options.model_dump(mode="json"),
        "treatment_as_given": findings.study.treatment,
        "covariates_as_given": findings.study.covariates,
        "seed": findings.options.seed,
        "source_digests": snapshot.digests,
        "data_digest": snapshot.data_digest,
        "snapshot": snapshot.path.name,
        "ledger": snapshot.reading and snapshot.reading.name,
        "columns": sorted(findings.ledger.columns),
        "code_digest": code_digest(),
        "package_versions": package_versions(),
        "prefect_run_id": run.flow_run,
        "rows": {
            "read": findings.rows_read,
            "used": findings.rows_used,
            "set_aside": findings.exclusions,
        },
        "checks": [asdict(check) for check in findings.checks],
        "failed_groups": {str(group): why for group, why in findings.failures.items()},
        "warnings": findings.warnings,
        "notes": findings.notes,
        "methods": {str(group): fit.method for group, fit in findings.results.items()},
        "facts": {str(group): findings.facts_of(fit) for group, fit in findings.results.items()},
        "covariate_profile": findings.validation.profile,
        "repeats": provenance.repeats,
        "amends": provenance.amends,
        "workings": [
            {"labels": list(job.part.labels), "file": job.contributions.name}
            for job in provenance.jobs
            if job.contributions.exists()
        ],
    }


def _compare_with_last_good(
    runs: Path, findings: Findings, manifest: dict[str, Any], named: str | None
) -> tuple[Comparison, dict[str, Any]]:
    for folder, earlier in good_runs(runs, manifest, named):
        with suppress(OSError, ValueError, KeyError):  # someone has edited or emptied it
            tables = pd.read_parquet(folder / "estimates.parquet"), findings.table
            profiles = earlier["covariate_profile"], findings.validation.profile
            return compare(tables, profiles, folder.name), earlier
    return Comparison(), {}


def _changed(earlier: dict[str, Any], now: dict[str, Any]) -> list[str]:
    if not earlier:
        return []
    return [*changed_settings(earlier, now), *(["data"] if records_changed(earlier, now) else [])]
