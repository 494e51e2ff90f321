"""Fill in the report's template."""

import base64
from typing import Any

from jinja2 import Environment, StrictUndefined

from manyarms.estimation.result import DIAGNOSTICS, Result
from manyarms.tasks.findings.check_summaries import check_summaries, left_out
from manyarms.tasks.findings.comparison import METRICS, Comparison
from manyarms.tasks.findings.results import Findings
from manyarms.tasks.findings.side_tables import sections
from manyarms.tasks.findings.summary import (
    about_columns,
    about_fit,
    answer,
    changed_flags_as_text,
    largest_effects,
)
from manyarms.tasks.findings.wording import figure
from manyarms.tasks.report.canvas import as_svg
from manyarms.tasks.report.data import link_to, page_data
from manyarms.tasks.report.pages import asset
from manyarms.tasks.report.plots import plots_for
from manyarms.tasks.report.view import View

MOST_PLOTS = 36  # shared between the groups, so that many groups do not make a run slow
MOST_PLOTTED_GROUPS = 12
SCRIPTS = ("figures.js", "table.js", "level.js")


def render_report(findings: Findings, comparison: Comparison, run: str) -> str:
    """Write the report as one HTML page that needs no other file."""
    environment = Environment(autoescape=True, undefined=StrictUndefined, trim_blocks=True)
    environment.filters |= {"figure": figure, "name": findings.words.name}
    plots = MOST_PLOTS // min(len(findings.results), MOST_PLOTTED_GROUPS)
    fits = [
        _fit(findings, str(group), result, plots * (position < MOST_PLOTTED_GROUPS))
        for position, (group, result) in enumerate(findings.results.items())
    ]
    ratings = findings.ratings(run)
    largest, own = largest_effects(findings), len(findings.study.checks)
    checks = findings.checks[::-1]  # the study's own come last
    shown = [check for j, check in enumerate(checks) if j < own or not check.passed]
    return environment.from_string(asset("report.html.jinja")).render(
        findings=findings,
        options=findings.options,
        words=findings.words,
        run=run,
        answer=answer(findings),
        largest=largest,
        links=[link_to(ratings.keys[row]) for row in largest.index],
        changed=changed_flags_as_text(comparison.changes, ratings),
        sections=list(sections(findings, ratings.places[0])),
        about_columns=about_columns(findings),
        fits=fits,
        shown_checks=shown[::-1],
        folded_checks=[check for check in findings.checks if check not in shown],
        data=page_data(ratings),
        comparison=comparison,
        meanings=DIAGNOSTICS | METRICS,
        style=asset("page.css") + asset("report.css"),
        script="\n".join(map(asset, SCRIPTS)),
    )


def _fit(findings: Findings, name: str, result: Result, most_plots: int) -> dict[str, Any]:
    view = View.of(findings, result)
    nouns = {"one": view.words.one, "many": view.words.many, "rows": view.words.rows}
    plots = [
        {
            "title": plot.title.format(**nouns),
            "caption": plot.caption.format(**nouns),
            "svg": base64.b64encode(as_svg(plot.draw(view))).decode(),
            "technical": plot.is_technical,
        }
        for plot in plots_for(view)[:most_plots]
    ]
    return {
        "name": name,
        "about": about_fit(result, findings),
        "plots": plots,
        "check_summaries": list(check_summaries(result, findings.options, view.words)),
        "left_out": left_out(result, view.words),
        "diagnostics": result.diagnostics,
    }
