"""The plots of one fit. They show levels and components, never records."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from manyarms.tasks.report import side_plots
from manyarms.tasks.report.canvas import (
    BLUE,
    INK,
    ORANGE,
    against,
    as_png,
    canvas,
    drawable,
    legend,
    look,
    scatter,
    short_names,
)
from manyarms.tasks.report.funnel import funnel
from manyarms.tasks.report.over_time import over_time, predicted
from manyarms.tasks.report.view import View

MOST_BARS = 4_000  # of one colour; by then several fall on each pixel
MOST_NAMED = 30


@dataclass(frozen=True)
class Plot:
    """A plot's title and caption, and the function that draws it."""

    title: str  # {one} and {many} stand for what the levels are called
    caption: str
    draw: Callable[[View], Figure]
    is_technical: bool = False


def plots_for(view: View) -> list[Plot]:
    """List the plots that apply to a fit, the most telling first."""
    table = view.table
    if table["effect"].isna().all():
        return []
    has_levels, has_intervals = table["mean_outcome"].notna().any(), table["p_value"].notna().any()
    applies = {
        "funnel": has_levels and has_intervals,
        "caterpillar": has_levels and has_intervals and table["effect"].count() > MOST_NAMED,
        "forest": not (has_levels and has_intervals) or table["effect"].count() <= MOST_NAMED,
        "periods": "share_lasting" in view.result.diagnostics,
        "prediction": "share_lasting" in view.result.diagnostics,
        "fairness": len(view.latest(view.result.fairness)) > 0,
        "pairs": len(view.result.interactions) > 0,
        "doses": len(view.result.dose_response) > 0,
        "shrinkage": has_intervals,
        "evidence": not has_levels and has_intervals,
        "adjustment": has_levels and "adjustment" in view.result.diagnostics,
        "tuning": view.result.tuning["risk"].notna().any(),
        **dict.fromkeys(
            ("balance", "precision"), has_levels and (table["imbalance_before"] > 0).any()
        ),
    }
    return [PLOTS[name] for name in PLOTS if applies[name]]


def headline_plot(view: View) -> bytes | None:
    """Draw a fit's first plot as a PNG, which numbers any labels that our font cannot draw."""
    view = replace(view, table=view.table.assign(name=drawable(view.table["name"])))
    return next((as_png(plot.draw(view)) for plot in plots_for(view)), None)


def _bars(view: View, own: bool) -> tuple[pd.DataFrame, str]:
    """Give the table with `middle`, `low` and `high` to draw, and name their estimate."""
    names = ("effect", "effect_low", "effect_high") if own else ("unshrunk", "ci_low", "ci_high")
    table = view.table.dropna(subset=["effect"])
    drawn = dict(zip(("middle", "low", "high"), (table[name] for name in names), strict=True))
    return table.assign(**drawn), "Best guess" if own else "Own record"


def _caterpillar(view: View) -> Figure:
    table, what = _bars(view, view.result.method == "bayes")
    table = table.dropna(subset=["low"]).sort_values(["effect", "unshrunk"])
    table = table.assign(position=np.arange(1, len(table) + 1))
    figure, axes = canvas()
    width = float(np.clip(220 / len(table), 0.4, 2))
    for flag in ("not distinguishable", "above", "below"):
        part, (label, colour) = table[table["flag"] == flag], look(flag, view.words)
        part = part.iloc[:: len(part) // MOST_BARS + 1]
        bars = axes.vlines(part["position"], part["low"], part["high"], colour, lw=width, alpha=0.7)
        bars.set_rasterized(True)
        axes.plot([], [], color=colour, label=label)
    axes.plot(
        table["position"],
        table["effect"],
        ".",
        color=INK,
        ms=3,
        label="best guess",
        rasterized=True,
    )
    axes.axhline(0, color=INK, lw=0.8)
    low = min(table["low"].quantile(0.02), table["effect"].min())
    high = max(table["high"].quantile(0.98), table["effect"].max())
    axes.set_ylim(low - 0.08 * (high - low), high + 0.08 * (high - low))
    axes.set_xlabel(
        f"{view.words.many.capitalize()}, from lowest effect to highest", parse_math=False
    )
    view.label(axes.yaxis, f"{what} and its 95% interval")
    legend(figure)
    return figure


def _forest(view: View) -> Figure:
    table, what = _bars(view, False)
    strength = table.assign(size=-table["effect"].abs()).sort_values(["p_value", "size"])
    table = strength.head(MOST_NAMED).sort_values("middle")
    names = short_names(table["name"].tolist())
    row_height = 0.3 if any("\n" in name for name in names) else 0.2
    figure, axes = canvas(height=1.7 + row_height * len(table))
    position = np.arange(len(table))
    colours = [look(flag, view.words)[1] for flag in table["flag"]]
    axes.hlines(position, table["low"], table["high"], colours, lw=2)
    scatter(axes, table.assign(position=position), "middle", "position", view.words)
    axes.plot(table["effect"], position, "|", color=INK, ms=10, mew=2, label="best guess")
    axes.axvline(0, color=INK, lw=0.8)
    axes.set_yticks(position, names, parse_math=False, size=8)
    axes.set_ylim(-0.7, len(table) - 0.3)
    view.label(axes.xaxis, f"{what} and its 95% interval")
    legend(figure)
    return figure


def _evidence(view: View) -> Figure:
    table = view.table.assign(evidence=-np.log10(view.table["p_value"].clip(lower=1e-300)))
    figure, axes = canvas()
    scatter(axes, table, "unshrunk", "evidence", view.words)
    axes.set_ylabel("Evidence, -log10 p")
    view.label(axes.xaxis, "Own record")
    axes.set_yscale("symlog", linthresh=5)
    axes.yaxis.set_major_formatter("{x:g}")
    axes.set_ylim(bottom=0)
    legend(figure)
    return figure


def _one_against_another(
    view: View, table: pd.DataFrame, *names: str, as_effects: bool = True
) -> Figure:
    """Plot two columns against each other. `names` are the two columns, and then their titles."""
    figure, axes = canvas()
    against(axes, table, names[0], names[1], names[2], names[3], view.words)
    if as_effects:
        view.as_effects(axes.xaxis, axes.yaxis)
    legend(figure)
    return figure


def _adjustment(view: View) -> Figure:
    table = view.table
    size = table[view.size or "n"]
    overall = (table["observed"] * size).sum() / size.sum()
    ratio = np.log(table["observed"].where(table["observed"] > 0) / abs(overall))
    table = table.assign(raw=ratio if view.words.is_ratio else table["observed"] - overall)
    titles = "Raw mean, beside the overall mean", "Own record, once adjusted"
    return _one_against_another(view, table, "raw", "unshrunk", *titles)


def _shrinkage(view: View) -> Figure:
    return _one_against_another(view, view.table, "unshrunk", "effect", "Own record", "Best guess")


def _tuning(view: View) -> Figure:
    figure, axes = canvas(height=3.4)
    for method, name, colour in (("lasso", "lasso", BLUE), ("subset", "best subset", ORANGE)):
        curve = view.result.tuning[view.result.tuning["method"] == method].dropna(subset=["risk"])
        if len(curve):
            axes.plot(
                curve["nonzero"],
                curve["risk"],
                color=colour,
                label=name,
                ls="-" if method == "lasso" else "--",
            )
            axes.plot(*curve.loc[curve["risk"].idxmin(), ["nonzero", "risk"]], "o", color=colour)
    for method, name, style in (("bayes", "empirical Bayes", "-"), ("none", "no shrinkage", ":")):
        if (risk := view.result.diagnostics.get(f"cv_risk_{method}")) is not None:
            axes.axhline(risk, color=INK, lw=1, ls=style, label=name)
    axes.autoscale()
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.set(xlabel="Effects kept", ylabel="Cross-validated risk")
    legend(figure)
    return figure


def _precision(view: View) -> Figure:
    titles = "Rows", "Effective rows"
    return _one_against_another(view, view.table, "n", "effective_n", *titles, as_effects=False)


def _balance(view: View) -> Figure:
    names = "imbalance_before", "imbalance_after"
    titles = "Largest covariate gap before weighting (SD)", "After weighting (SD)"
    return _one_against_another(view, view.table, *names, *titles, as_effects=False)


PLOTS = {
    "caterpillar": Plot(
        "Every {one}, in order",
        "Each bar is a {one}'s 95% interval; the widest run off the plot. The best guess is pulled "
        "towards the others, most where a {one} has few {rows}.",
        _caterpillar,
    ),
    "forest": Plot(
        "The clearest effects",
        f"Up to {MOST_NAMED}, by strength of evidence. Each bar is the 95% interval of its own "
        "record.",
        _forest,
    ),
    "funnel": Plot(
        "Which {many} are flagged",
        "Each mark is a {one}'s own record. Small ones scatter widely by chance, so the limits are "
        "wider on the left. A {one} is flagged exactly when it lies outside its limits.",
        funnel,
    ),
    "pairs": Plot(
        "Pairs that act together",
        "What two components do together, beyond the sum of what each does alone.",
        side_plots.pairs,
    ),
    "doses": Plot(
        "Doses that a line does not fit",
        "The effect of each dose beside none or the lowest, with its 95% interval.",
        side_plots.dose_curves,
    ),
    "fairness": Plot(
        "Flags by intake",
        "The {many} are put in quarters by their mean of a covariate. Flat lines mean that flags "
        "do not follow it.",
        side_plots.flags_by_quartile,
    ),
    "periods": Plot(
        "Over time",
        "The {many} with the highest and lowest latest effects, among the others.",
        over_time,
    ),
    "prediction": Plot(
        "What other periods predict",
        "Each period's own records, in bins of what the other periods predict. On the line, the "
        "prediction is right on average.",
        predicted,
    ),
    "evidence": Plot(
        "Size and evidence", "The size of each effect, against the evidence for it.", _evidence
    ),
    "adjustment": Plot(
        "Raw and adjusted",
        "A {one} off the line owes part of its raw mean to who its {rows} are.",
        _adjustment,
    ),
    "shrinkage": Plot(
        "What could be luck",
        "The best guess discounts it. On the line, it changes nothing.",
        _shrinkage,
    ),
    "tuning": Plot(
        "How the fits compare",
        "Each candidate is scored on rows that it did not see. The least risk wins, and setting "
        "every effect to zero scores 0.",
        _tuning,
        is_technical=True,
    ),
    "balance": Plot(
        "Balance",
        "What weighting leaves of a {one}'s largest gap from everyone, in standard deviations. The "
        "outcome model must bridge it.",
        _balance,
        is_technical=True,
    ),
    "precision": Plot(
        "The cost of weighting",
        "Weighting a {one} to resemble everyone costs it precision.",
        _precision,
        is_technical=True,
    ),
}
