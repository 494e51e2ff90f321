"""The figures that the report's scripts draw the table and each level's page from."""

import math
from dataclasses import asdict
from typing import Any
from urllib.parse import quote

import numpy as np
import pandas as pd

from manyarms.estimation.inference.table import EFFECTS
from manyarms.tasks.findings.results import Findings
from manyarms.tasks.findings.summary import wording
from manyarms.tasks.findings.tables import COUNTS
from manyarms.tasks.findings.wording import decimal_places

OWN_INTERVAL = ("effect_low", "effect_high")
MEANS = ("observed", "expected", "mean_outcome")
# Column -> heading. The files have the rest.
HEADINGS = {
    "period": "Period",
    "n": "Rows",
    "effect": "Effect",
    "flag": "Flag",
    "effect_low": "95% from",
    "effect_high": "to",
    "likely_rank_low": "Likely rank from",
    "likely_rank_high": "to",
    "unshrunk": "Unshrunk",
    "ci_low": "95% from",
    "ci_high": "to",
    "q_value": "q",
    "forecast": "Forecast",
    "hidden_gap": "Hidden gap",
    "robustness_value": "Robustness",
    "observed": "Observed",
    "expected": "Expected",
    "ratio": "Ratio",
    "note": "Note",
}
FOR_PAGES = ("treatment", "mean_outcome", "other_periods", "exposure", "trials")


def page_data(findings: Findings) -> dict[str, Any]:
    """By column, in the units that the report speaks in."""
    table, words, study = findings.table, wording(findings), findings.study
    headings = {name: text for name, text in HEADINGS.items() if name in table}
    headings = {name: text for name, text in headings.items() if table[name].notna().any()}
    if not findings.has_own_intervals:
        headings = {name: text for name, text in headings.items() if name not in OWN_INTERVAL}
    values = {name: table[name] for name in (*headings, *FOR_PAGES) if name in table}
    values |= {name: words.shown(values[name]) for name in EFFECTS if name in values}
    values |= {name: words.per * values[name] for name in MEANS if name in values}
    if study.display_name is not None:
        values["name"] = table["display_name"]
    usual = words.places(
        table["unshrunk"][table["unshrunk"].abs() >= table["unshrunk"].abs().median()]
    )
    places = dict.fromkeys(COUNTS, 0) | {
        "q_value": 3,
        "ratio": 2,
        "hidden_gap": 1,
        "robustness_value": 3,
    }
    places |= dict.fromkeys(
        MEANS, decimal_places(words.per * table["observed"]) if words.is_ratio else usual
    )
    sizes = [len(result.table) for result in findings.results.values()]
    return {
        "values": {name: _cells(column) for name, column in values.items()},
        "group": np.repeat(np.arange(len(sizes)), sizes).tolist() if study.by else None,
        "groups": [
            {
                "labels": group.labels,
                "strongest": result.facts.get("strongest"),
                "gap": result.diagnostics.get("strongest_gap"),
            }
            for group, result in findings.results.items()
        ],
        "by": study.by,
        "columns": [
            {"name": name, "heading": text, "numeric": table[name].dtype.kind in "iuf"}
            for name, text in headings.items()
        ],
        "places": places | {"": usual},
        "words": asdict(words) | {"size": study.exposure or study.trials},
        "adjusted": bool(study.covariates),
        "indirect": study.estimand == "indirect" and study.chosen_kind == "levels",
        "levels": study.chosen_kind == "levels",
    }


def link_to(findings: Findings, row: int) -> str:
    keys = findings.table.loc[row, [*findings.study.by, "treatment"]]
    return "#/" + "/".join(quote(key, safe="") for key in keys)


def _cells(column: pd.Series) -> list[object]:
    if column.dtype.kind != "f":
        return column.astype(object).where(column.notna(), None).tolist()
    return [float(f"{value:.8g}") if math.isfinite(value) else None for value in column.tolist()]
