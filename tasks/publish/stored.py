"""A published run, read back from its folder, as far as the version that made it allows."""

import json
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import pandas as pd

from manyarms.estimation.data.levels import SEPARATOR
from manyarms.estimation.errors import InputError, did_you_mean
from manyarms.estimation.inference.table import COLUMNS, TABLES
from manyarms.estimation.options import validated
from manyarms.tasks.findings.ratings import PAGE_TABLES, Amendment, Labels, Ratings
from manyarms.tasks.load.snapshot import Snapshot
from manyarms.tasks.study.settings import NESTED_KEYS, Study
from manyarms.tasks.workspace import migrations
from manyarms.tasks.workspace.folders import Workspace


@dataclass(frozen=True)
class StoredRun:
    """A published run's folder and manifest."""

    workspace: Workspace
    folder: Path
    manifest: dict[str, Any]

    @classmethod
    def find(cls, workspace: Workspace, run: str) -> "StoredRun":
        """Find a run by its name, its folder, or its id in MLflow."""
        paths = list(workspace.runs.glob("*/*/manifest.json"))
        named = [path for path in paths if path.parent.name == Path(run).name]
        for path in named or paths:
            with suppress(OSError, ValueError):
                manifest = migrations.manifest(path)
                if named or manifest.get("mlflow_run_id") == run:
                    return cls(workspace, path.parent, manifest)
        if named:
            raise InputError("The manifest of run {} is damaged.", Path(run).name)
        hint = did_you_mean(Path(run).name, [path.parent.name for path in paths])
        raise InputError('{} has no run "{}".{}', workspace.runs, run, hint)

    @property
    def name(self) -> str:
        """The run's name, which is that of its folder."""
        return self.folder.name

    @property
    def withdrawal(self) -> str:
        """A sentence, if it is withdrawn."""
        mark = self.manifest.get("withdrawn")
        return (
            f"Run {self.name} was withdrawn on {mark['at'][:10]}. {mark['reason']}".strip()
            if mark
            else ""
        )

    def standing(self) -> "StoredRun":
        """Give the run itself, or raise an error if it has been withdrawn."""
        if self.withdrawal:
            raise InputError("{}. Its results must not be used.", self.withdrawal.removesuffix("."))
        return self

    @cached_property
    def study(self) -> Study:
        """The study as it was run."""
        if "study" not in self.manifest:
            raise InputError("Run {} is not a study's.", self.name)
        return validated(Study, self.manifest["study"] | self.manifest["options"], NESTED_KEYS)

    @cached_property
    def table(self) -> pd.DataFrame:
        """The table of estimates, as it was published."""
        try:
            return pd.read_parquet(self.folder / "estimates.parquet")
        except (OSError, ValueError):
            raise InputError(
                "Run {} has no estimates.parquet that can be read.", self.name
            ) from None

    def snapshot(self) -> Snapshot:
        """Give the snapshot that the run was fitted on, or raise an error if that is gone."""
        warehouse, digests = self.workspace.warehouse, self.manifest["source_digests"]
        if not (path := warehouse / self.manifest["snapshot"]).exists():
            raise InputError(
                "The records of run {} are no longer in the warehouse: its snapshot was purged, "
                "or removed by keep_snapshots.",
                self.name,
            )
        reading = warehouse / (self.manifest.get("ledger") or "")
        return Snapshot(path, digests, True, reading if reading.is_file() else None)

    def contributions(self) -> dict[Labels, Path]:
        """Give the files of the rows' contributions that are still there, by group and period."""
        kept = {
            tuple(x["labels"]): self.workspace.warehouse / x["file"]
            for x in self.manifest.get("workings", [])
        }
        return {labels: path for labels, path in kept.items() if path.exists()}

    def diagnostics(self) -> dict[str, Any]:
        """Read the diagnostics, if they are still there."""
        with suppress(OSError, ValueError):
            return json.loads((self.folder / "diagnostics.json").read_bytes())
        return {}

    def ratings(self) -> Ratings:
        """Read all that is needed to tell each level's story."""
        study, table = self.study, self.table
        table = table.reindex(columns=list(dict.fromkeys([*table, *COLUMNS]))).fillna({"note": ""})
        groups = list(dict.fromkeys(map(tuple, table[study.by].to_numpy().tolist())))
        figures = self.diagnostics()
        diagnostics = {x: figures.get("groups", {}).get(SEPARATOR.join(x), figures) for x in groups}
        facts = {
            x: self.manifest.get("facts", {}).get(SEPARATOR.join(x))
            or migrations.likely_facts(study, self.table, self.manifest["warnings"])
            for x in groups
        }
        facts = {group: migrations.with_warning_codes(x) for group, x in facts.items()}
        tables = {name: self.side_table(name) for name in (*TABLES, *PAGE_TABLES)}
        if len(parts := tables["adjustments"]):
            tables["adjustments"] = migrations.adjustments(parts)
        amendment = None
        if amends := self.manifest.get("amends"):
            amendment = Amendment(amends["run"], amends["reason"], self.side_table("revisions"))
        return Ratings(study, self.name, table, diagnostics, facts, tables, amendment)

    def side_table(self, name: str) -> pd.DataFrame:
        """Read one of the tables beside the main one. An earlier release may not have it."""
        path = self.folder / f"{name}.parquet"
        return pd.read_parquet(path) if path.exists() else pd.DataFrame()
