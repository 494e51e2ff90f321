"""The plots of one fit. They show levels and components, never records."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from manyarms.tasks.findings.rendering import printable
from manyarms.tasks.report.canvas import (
    ABOVE,
    BELOW,
    FLAGS,
    INK,
    QUIET,
    against,
    as_png,
    canvas,
    drawable,
    legend,
    scatter,
)
from manyarms.tasks.report.funnel import funnel
from manyarms.tasks.report.over_time import over_time
from manyarms.tasks.report.view import View

MOST_BARS = 4_000  # of one colour; by then several fall on each pixel
MOST_NAMED = 30


@dataclass(frozen=True)
class Plot:
    title: str  # {one} and {many} stand for what the levels are called
    caption: str
    draw: Callable[[View], Figure]


def plots_for(view: View) -> list[Plot]:
    table = view.table
    if table["effect"].isna().all():
        return []
    has_levels, has_intervals = table["mean_outcome"].notna().any(), table["p_value"].notna().any()
    applies = {
        "funnel": has_levels and has_intervals,
        "caterpillar": has_levels and has_intervals and table["effect"].count() > MOST_NAMED,
        "forest": not (has_levels and has_intervals) or table["effect"].count() <= MOST_NAMED,
        "periods": "share_lasting" in view.result.diagnostics,
        "evidence": not has_levels and has_intervals,
        "adjustment": has_levels and "adjustment" in view.result.diagnostics,
        "tuning": view.result.tuning["risk"].notna().any(),
        "overlap": has_levels and (table["imbalance_before"] > 0).any(),
    }
    return [PLOTS[name] for name in PLOTS if applies[name]]


def headline_plot(view: View) -> bytes | None:
    """A PNG cannot borrow the reader's fonts, so it numbers the labels that ours cannot draw."""
    view = replace(view, table=view.table.assign(name=drawable(view.table["name"])))
    return next((as_png(plot.draw(view)) for plot in plots_for(view)), None)


def _bars(view: View) -> tuple[pd.DataFrame, str]:
    """The table with `middle`, `low` and `high` to draw, and which estimate those are of."""
    own = view.result.method == "bayes"
    names = ("effect", "effect_low", "effect_high") if own else ("unshrunk", "ci_low", "ci_high")
    table = view.table.dropna(subset=["effect"])
    drawn = dict(zip(("middle", "low", "high"), (table[name] for name in names), strict=True))
    return table.assign(**drawn), "Effect" if own else "Unshrunk effect"


def _caterpillar(view: View) -> Figure:
    table, what = _bars(view)
    table = table.dropna(subset=["low"]).sort_values(["effect", "unshrunk"])
    table = table.assign(position=np.arange(1, len(table) + 1))
    figure, axes = canvas()
    width = float(np.clip(400 / len(table), 0.4, 2))
    for flag, colour in FLAGS.items():
        part = table[table["flag"] == flag]
        part = part.iloc[:: len(part) // MOST_BARS + 1]
        bars = axes.vlines(part["position"], part["low"], part["high"], colour, lw=width, alpha=0.7)
        bars.set_rasterized(True)
        axes.plot([], [], color=colour, label=flag)
    axes.plot(
        table["position"],
        table["effect"],
        ".",
        color=INK,
        ms=3,
        label="reported effect",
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
    table, what = _bars(view)
    strength = table.assign(size=-table["effect"].abs()).sort_values(["p_value", "size"])
    table = strength.head(MOST_NAMED).sort_values("middle")
    figure, axes = canvas(height=1.4 + 0.24 * len(table))
    position = np.arange(len(table))
    colours = [FLAGS.get(flag, QUIET) for flag in table["flag"]]
    axes.hlines(position, table["low"], table["high"], colours, lw=2)
    scatter(axes, table.assign(position=position), "middle", "position")
    other, label = ("unshrunk", "unshrunk") if what == "Effect" else ("effect", "reported effect")
    axes.plot(table[other], position, "|", color=INK, ms=10, mew=2, label=label)
    axes.axvline(0, color=INK, lw=0.8)
    axes.set_yticks(position, [printable(x)[:45] for x in table["name"]], parse_math=False)
    axes.set_ylim(-0.7, len(table) - 0.3)
    view.label(axes.xaxis, f"{what} and its 95% interval")
    legend(figure)
    return figure


def _evidence(view: View) -> Figure:
    table = view.table.assign(evidence=-np.log10(view.table["p_value"].clip(lower=1e-300)))
    figure, (left, right) = canvas(2)
    scatter(left, table, "unshrunk", "evidence")
    left.set_ylabel("Evidence, -log10 p")
    view.label(left.xaxis, "Unshrunk effect")
    left.set_yscale("symlog", linthresh=5)
    left.yaxis.set_major_formatter("{x:g}")
    left.set_ylim(bottom=0)
    legend(figure)
    against(right, table, "unshrunk", "effect", "Unshrunk effect", "Reported effect")
    view.as_effects(right.xaxis, right.yaxis)
    return figure


def _adjustment(view: View) -> Figure:
    table = view.table
    size = table[view.size or "n"]
    overall = (table["observed"] * size).sum() / size.sum()
    ratio = np.log(table["observed"].where(table["observed"] > 0) / abs(overall))
    table = table.assign(raw=ratio if view.words.is_ratio else table["observed"] - overall)
    figure, (left, right) = canvas(2)
    against(
        left, table, "raw", "unshrunk", "Raw mean, beside the overall mean", "Adjusted (unshrunk)"
    )
    legend(figure)
    against(right, table, "unshrunk", "effect", "Adjusted (unshrunk)", "Shrunken (reported)")
    view.as_effects(left.xaxis, left.yaxis, right.xaxis, right.yaxis)
    return figure


def _tuning(view: View) -> Figure:
    figure, axes = canvas(height=3.4)
    for method, name, colour in (("lasso", "lasso", ABOVE), ("subset", "best subset", BELOW)):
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


def _overlap(view: View) -> Figure:
    figure, (left, right) = canvas(2)
    against(left, view.table, "n", "effective_n", "Rows", "Effective rows")
    legend(figure)
    gaps = "Largest covariate gap before weighting (SD)", "After weighting (SD)"
    against(right, view.table, "imbalance_before", "imbalance_after", *gaps)
    return figure


PLOTS = {
    "caterpillar": Plot(
        "Every {one}, in order",
        "Each bar is a {one}'s 95% interval; the widest run off the plot. The reported effect is "
        "pulled towards the others, most where a {one} has few rows.",
        _caterpillar,
    ),
    "forest": Plot(
        "The clearest effects",
        f"Up to {MOST_NAMED}, by strength of evidence. Each bar is a 95% interval.",
        _forest,
    ),
    "funnel": Plot(
        "Which {many} are flagged",
        "Each mark is a {one}'s unshrunk effect, which rests on its own rows alone. Small ones "
        "scatter widely by chance, so the limits are wider on the left. A {one} is flagged exactly "
        "when it lies outside its limits.",
        funnel,
    ),
    "periods": Plot(
        "Over time",
        "Left: the {many} with the highest and lowest latest effects, among the others. Right: "
        "each period's own unshrunk effects, in bins of what the other periods predict. On the "
        "line, the prediction is right on average.",
        over_time,
    ),
    "evidence": Plot(
        "Size and evidence",
        "Left: the size of each effect against the evidence for it. Right: what the sparse fit "
        "keeps; on the line it changes nothing.",
        _evidence,
    ),
    "adjustment": Plot(
        "Raw, adjusted and shrunken",
        "Left: a {one} off the line owes part of its raw mean to its intake. Right: shrinkage "
        "discounts what could be luck.",
        _adjustment,
    ),
    "tuning": Plot(
        "How the fits compare",
        "Each candidate is scored on rows that it did not see. Lower is better, and setting "
        "every effect to zero scores 0.",
        _tuning,
    ),
    "overlap": Plot(
        "Overlap and balance",
        "Left: weighting a {one} to resemble everyone costs it precision. Right: what is left of "
        "its largest gap from everyone, in standard deviations. The outcome model must bridge it.",
        _overlap,
    ),
}
