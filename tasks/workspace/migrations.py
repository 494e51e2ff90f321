"""What the workspaces of format 1 need, so that they open as today's do.

Nothing that they stored is changed. Each function reads one thing as it would be written now.
"""

import json
import re
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

from manyarms.estimation.errors import ROUTINE
from manyarms.estimation.screening.policy import STOPS
from manyarms.tasks.study.settings import Study

if TYPE_CHECKING:
    import pandas as pd

FORMAT_VERSION = 2


def study_folder(study: Study, runs: Path) -> str:
    """Name the study's folder of runs. The first release split a name at its vowel signs too."""
    earlier = study.marked(re.sub(r"[^\w-]+", "-", study.name))
    return earlier if (runs / earlier).is_dir() else study.slug


def snapshots_of(runs: Path) -> list[str]:
    """Name a study's snapshots from its manifests, as before its journal listed them."""
    names = []
    for path in sorted(runs.glob("*/manifest.json")):
        with suppress(OSError, ValueError, KeyError):
            names.append(json.loads(path.read_bytes())["snapshot"].removesuffix(".duckdb"))
    return names


def records_statement(tables: list[str]) -> str:
    """Choose the statement that reads a snapshot. The first ones had no digests of their rows."""
    return "marts/snapshot_records" if "digested_records" in tables else "marts/undigested_records"


def ledger(text: str) -> dict[str, Any]:
    """Read a ledger. It used to keep its findings as texts, without their codes."""
    stored = json.loads(text)
    routine, private = stored.get("bookkeeping", []), stored.get("private_notes", [])
    findings = [
        {"code": ROUTINE if x in routine else "reading", "text": x, "publishable": x not in private}
        for x in stored.get("notes", [])
    ]
    return {"findings": findings} | stored


def manifest(path: Path) -> dict[str, Any]:
    """Read a run's manifest, with the options that its release did not have at their defaults."""
    stored = json.loads(path.read_bytes())
    if "options" in stored:
        stored["options"] = {"scale": "difference"} | stored["options"]
    return stored


def accepted_findings(stored: dict[str, Any]) -> list[str]:
    """Name what a repeat of a run must accept. No finding stopped a run of format 1."""
    return list(STOPS) if stored["format_version"] == 1 else stored["options"]["accept"]


def likely_facts(study: Study, table: "pd.DataFrame", warnings: list[str]) -> dict[str, str]:
    """Work out the facts that a run's pages need, and that the first releases did not store."""
    rates = table.dropna(subset="observed")
    events = rates["observed"] * rates["n"]
    is_whole = ((events - events.round()).abs() < 1e-6).all()
    is_binary = len(rates) > 0 and rates["observed"].between(0, 1).all() and is_whole
    is_probability = study.trials or study.duration or (is_binary and not study.exposure)
    facts = {"outcome": "probability" if is_probability else "number"}
    if not study.is_vector and not study.covariates and not study.exposure:
        facts["adjusted"] = "no"
    if any("shows bias" in warning for warning in warnings):
        facts["control"] = "shows bias"
    return facts


def with_warning_codes(facts: dict[str, str]) -> dict[str, str]:
    """Add the codes of a run's warnings, of which format 1 kept only two, as facts."""
    kept = {"unadjusted": ("adjusted", "no"), "control shows bias": ("control", "shows bias")}
    codes = [code for code, (fact, value) in kept.items() if facts.get(fact) == value]
    return {"warnings": ";".join(codes)} | facts


def adjustments(stored: "pd.DataFrame") -> "pd.DataFrame":
    """Read the levels' adjustments. Shares of all or none were not yet stored as ranges."""
    return stored.reindex(columns=list(dict.fromkeys([*stored, "own_low", "own_high"])))


def owns_untagged(deployment: Any, variable: str, root: Path) -> bool:
    """Say whether a workspace may take over a deployment from before each had its owner's tag."""
    if placed := (deployment.job_variables or {}).get("env", {}).get(variable):
        return Path(json.loads(placed)["workspace"]) == root
    is_idle = deployment.paused or deployment.status != "READY"
    return is_idle or (root / "runs" / deployment.name).is_dir()
