"""Fill in the report's template."""

import base64
import math
from importlib.resources import files

import pandas as pd
from jinja2 import Environment, StrictUndefined

from manyarms.estimation.result import DIAGNOSTICS, Result
from manyarms.tasks.findings.comparison import METRICS, Comparison
from manyarms.tasks.findings.results import Findings
from manyarms.tasks.findings.summary import (
    about_columns,
    about_fit,
    answer,
    decimal_places,
    largest_effects,
)
from manyarms.tasks.findings.tables import COUNTS
from manyarms.tasks.report.canvas import as_png
from manyarms.tasks.report.plots import plots_for

MOST_PLOTTED_GROUPS = 12
OWN_INTERVAL = ("effect_low", "effect_high")
# Column -> heading. The files have the rest.
HEADINGS = {
    "treatment": "Name",
    "n": "Rows",
    "effect": "Effect",
    "effect_low": "95% from",
    "effect_high": "to",
    "likely_rank_low": "Likely rank from",
    "likely_rank_high": "to",
    "flag": "Flag",
    "unshrunk": "Unshrunk",
    "ci_low": "95% from",
    "ci_high": "to",
    "q_value": "q",
    "observed": "Observed",
    "expected": "Expected",
    "ratio": "Ratio",
    "note": "Note",
}


def render_report(findings: Findings, comparison: Comparison, run: str) -> str:
    folder = files(__package__)
    template, style, script = (
        (folder / name).read_text("utf-8")
        for name in ("report.html.jinja", "report.css", "table.js")
    )
    environment = Environment(autoescape=True, undefined=StrictUndefined, trim_blocks=True)
    environment.filters["figure"] = _figure
    fits = [
        {
            "name": str(group),
            "about": about_fit(result, findings),
            "plots": _plots(result) if position < MOST_PLOTTED_GROUPS else [],
            "diagnostics": result.diagnostics,
        }
        for position, (group, result) in enumerate(findings.results.items())
    ]
    return environment.from_string(template).render(
        findings=findings,
        options=findings.options,
        run=run,
        answer=answer(findings),
        largest=largest_effects(findings),
        about_columns=about_columns(findings),
        fits=fits,
        table=_table(findings),
        comparison=comparison,
        meanings=DIAGNOSTICS | METRICS,
        style=style,
        script=script,
    )


def _plots(result: Result) -> list[tuple[str, str, str]]:
    return [
        (plot.title, plot.caption, base64.b64encode(as_png(plot.draw(result))).decode())
        for plot in plots_for(result)
    ]


def _table(findings: Findings) -> dict[str, list]:
    """The page's script draws one screenful of this at a time."""
    table = findings.table
    headings = {name: name for name in findings.study.by}
    headings |= {name: text for name, text in HEADINGS.items() if table[name].notna().any()}
    if not findings.has_own_intervals:
        headings = {name: text for name, text in headings.items() if name not in OWN_INTERVAL}
    places = dict.fromkeys(COUNTS, 0) | {"q_value": 3, "ratio": 2}
    usual = decimal_places(table["unshrunk"])
    columns, values = [], []
    for name, heading in headings.items():
        numeric = pd.api.types.is_numeric_dtype(table[name])
        columns.append({"name": name, "heading": heading, "numeric": numeric})
        columns[-1]["places"] = places.get(name, usual)
        values.append([_cell(value) for value in table[name].tolist()])
    return {"columns": columns, "rows": list(zip(*values, strict=True))}


def _cell(value: object) -> object:
    if isinstance(value, float):
        return float(f"{value:.8g}") if math.isfinite(value) else None
    return value


def _figure(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.3g}"
