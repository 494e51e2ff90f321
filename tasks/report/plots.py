"""The plots of one fit. They show levels and components, never records."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from scipy.special import ndtri

from manyarms.estimation.arrays import Floats
from manyarms.estimation.inference.table import ALPHA
from manyarms.estimation.result import Result
from manyarms.tasks.findings.summary import printable
from manyarms.tasks.report.canvas import ABOVE, BELOW, FLAGS, INK, QUIET, as_png, canvas

MOST_NAMED = 30


@dataclass(frozen=True)
class Plot:
    title: str
    caption: str
    draw: Callable[[Result], Figure]


def plots_for(result: Result) -> list[Plot]:
    table = result.table
    if table["effect"].isna().all():
        return []
    has_levels, has_intervals = table["mean_outcome"].notna().any(), table["p_value"].notna().any()
    applies = {
        "funnel": has_levels and has_intervals,
        "caterpillar": has_levels and has_intervals and table["effect"].count() > MOST_NAMED,
        "forest": not (has_levels and has_intervals) or table["effect"].count() <= MOST_NAMED,
        "evidence": not has_levels and has_intervals,
        "adjustment": has_levels and table["observed"].notna().any(),
        "tuning": result.tuning["risk"].notna().any(),
        "overlap": has_levels and table["imbalance_after"].notna().any(),
    }
    return [PLOTS[name] for name in PLOTS if applies[name]]


def headline_plot(result: Result) -> bytes | None:
    return next((as_png(plot.draw(result)) for plot in plots_for(result)), None)


def funnel_scale(table: pd.DataFrame) -> tuple[Floats, float]:
    """Each level's error, and the multiple of it beyond which exactly the flagged levels lie.

    The error is the normal one that gives the level's p-value, so it allows for few rows.
    """
    p, size = table["p_value"].to_numpy(), table["unshrunk"].abs().to_numpy()
    flagged, plain = (
        table["flag"].isin(["above", "below"]).to_numpy(),
        table["std_error"].to_numpy(),
    )
    cut = min(ALPHA * max(flagged.sum(), 1) / len(p), 0.999 * p[~flagged].min(initial=1))
    limit = -ndtri(max(cut, 1.001 * p[flagged].max(initial=0), 1e-300) / 2)
    z = -ndtri(np.clip(p, 1e-300, 1) / 2)
    telling = (z > 0.5) & (p > 1e-300)
    return np.where(
        telling, size / np.maximum(z, 0.5), np.maximum(plain, size / 1e3 * (z < 1))
    ), limit


def _funnel(result: Result) -> Figure:
    table = result.table.dropna(subset=["p_value"])
    error, limit = funnel_scale(table)
    table = table.assign(precision=1 / np.where(error > 0, error, np.nan))  # 0: the baseline level
    figure, axes = canvas()
    _scatter(axes, table, "precision", "unshrunk")
    axes.set_ylim(axes.get_ylim())
    if (widest := table["precision"].max()) > 0:
        precision = np.linspace(0, 1.04 * widest, 400)[1:]
        for sign, label in ((1, "limits for a flag"), (-1, None)):
            axes.plot(precision, sign * limit / precision, "--", color=INK, lw=1, label=label)
    axes.axhline(0, color=INK, lw=0.8)
    axes.set(xlabel="Precision (1 / error): larger levels lie to the right", xlim=(0, None))
    axes.set_ylabel("Unshrunk effect")
    _legend(figure)
    return figure


def _bars(result: Result) -> tuple[pd.DataFrame, str]:
    """The table with `middle`, `low` and `high` to draw, and which estimate those are of."""
    own = result.method == "bayes"
    names = ("effect", "effect_low", "effect_high") if own else ("unshrunk", "ci_low", "ci_high")
    table = result.table.dropna(subset=["effect"])
    drawn = dict(zip(("middle", "low", "high"), (table[name] for name in names), strict=True))
    return table.assign(**drawn), "Effect" if own else "Unshrunk effect"


def _caterpillar(result: Result) -> Figure:
    table, what = _bars(result)
    table = table.dropna(subset=["low"]).sort_values(["effect", "unshrunk"])
    table = table.assign(position=np.arange(1, len(table) + 1))
    figure, axes = canvas()
    width = float(np.clip(400 / len(table), 0.4, 2))
    for flag, colour in FLAGS.items():
        part = table[table["flag"] == flag]
        axes.vlines(part["position"], part["low"], part["high"], colour, lw=width, alpha=0.7)
        axes.plot([], [], color=colour, label=flag)
    axes.plot(table["position"], table["effect"], ".", color=INK, ms=3, label="reported effect")
    axes.axhline(0, color=INK, lw=0.8)
    low = min(table["low"].quantile(0.02), table["effect"].min())
    high = max(table["high"].quantile(0.98), table["effect"].max())
    axes.set_ylim(low - 0.08 * (high - low), high + 0.08 * (high - low))
    axes.set(
        xlabel="Levels, from lowest effect to highest", ylabel=f"{what}, with its 95% interval"
    )
    _legend(figure)
    return figure


def _forest(result: Result) -> Figure:
    table, what = _bars(result)
    strength = table.assign(size=-table["effect"].abs()).sort_values(["p_value", "size"])
    table = strength.head(MOST_NAMED).sort_values("middle")
    figure, axes = canvas(height=1.4 + 0.24 * len(table))
    position = np.arange(len(table))
    colours = [FLAGS.get(flag, QUIET) for flag in table["flag"]]
    axes.hlines(position, table["low"], table["high"], colours, lw=2)
    axes.scatter(table["middle"], position, 22, colours, zorder=3)
    for flag, colour in FLAGS.items():
        axes.plot([], [], "o-", color=colour, ms=4, label=flag)
    other, label = ("unshrunk", "unshrunk") if what == "Effect" else ("effect", "reported effect")
    axes.plot(table[other], position, "|", color=INK, ms=10, mew=2, label=label)
    axes.axvline(0, color=INK, lw=0.8)
    axes.set_yticks(position, [printable(x)[:45] for x in table["treatment"]], parse_math=False)
    axes.set(xlabel=f"{what}, with its 95% interval", ylim=(-0.7, len(table) - 0.3))
    _legend(figure)
    return figure


def _evidence(result: Result) -> Figure:
    table = result.table.assign(evidence=-np.log10(result.table["p_value"].clip(lower=1e-300)))
    figure, (left, right) = canvas(2)
    _scatter(left, table, "unshrunk", "evidence")
    left.set(xlabel="Unshrunk effect", ylabel="Evidence, -log10 p")
    left.set_yscale("symlog", linthresh=5)
    left.yaxis.set_major_formatter("{x:g}")
    left.set_ylim(bottom=0)
    _legend(figure)
    _against(right, table, "unshrunk", "effect", "Unshrunk effect", "Reported effect")
    return figure


def _adjustment(result: Result) -> Figure:
    table = result.table
    overall = (table["observed"] * table["n"]).sum() / table["n"].sum()
    table = table.assign(raw=table["observed"] - overall)
    figure, (left, right) = canvas(2)
    _against(
        left, table, "raw", "unshrunk", "Raw mean, less the overall mean", "Adjusted (unshrunk)"
    )
    _legend(figure)
    _against(right, table, "unshrunk", "effect", "Adjusted (unshrunk)", "Shrunken (reported)")
    return figure


def _tuning(result: Result) -> Figure:
    figure, axes = canvas(height=3.4)
    for method, name, colour in (("lasso", "lasso", ABOVE), ("subset", "best subset", BELOW)):
        curve = result.tuning[result.tuning["method"] == method].dropna(subset=["risk"])
        if len(curve):
            axes.plot(curve["nonzero"], curve["risk"], color=colour, label=name)
            axes.plot(*curve.loc[curve["risk"].idxmin(), ["nonzero", "risk"]], "o", color=colour)
    for method, name, style in (("bayes", "empirical Bayes", "-"), ("none", "no shrinkage", ":")):
        if (risk := result.diagnostics.get(f"cv_risk_{method}")) is not None:
            axes.axhline(risk, color=INK, lw=1, ls=style, label=name)
    axes.autoscale()
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.set(xlabel="Effects kept", ylabel="Cross-validated risk")
    _legend(figure)
    return figure


def _overlap(result: Result) -> Figure:
    figure, (left, right) = canvas(2)
    _against(left, result.table, "n", "effective_n", "Rows", "Effective rows")
    _legend(figure)
    gaps = "Largest covariate gap before weighting (SD)", "After weighting (SD)"
    _against(right, result.table, "imbalance_before", "imbalance_after", *gaps)
    return figure


def _legend(figure: Figure) -> None:
    figure.legend(loc="outside upper center", ncols=4, frameon=False)


def _scatter(axes: Any, table: pd.DataFrame, x: str, y: str) -> None:
    size = float(np.clip(900 / np.sqrt(len(table)) / 2, 4, 30))
    for flag in table["flag"][table[y].notna()].drop_duplicates().sort_values(ascending=False):
        part, label = table[table["flag"] == flag], flag if flag in FLAGS else "no interval"
        colour = FLAGS.get(flag, QUIET)
        axes.scatter(part[x], part[y], size, colour, alpha=0.75, lw=0)
        axes.scatter([], [], 30, colour, lw=0, label=label)  # legible however small the dots are


def _against(axes: Any, table: pd.DataFrame, x: str, y: str, across: str, up: str) -> None:
    _scatter(axes, table, x, y)
    axes.set(xlabel=across, ylabel=up, xlim=axes.get_xlim(), ylim=axes.get_ylim())
    axes.xaxis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10]))
    axes.axline((0, 0), slope=1, color=INK, lw=0.8)


PLOTS = {
    "caterpillar": Plot(
        "Every level, in order",
        "Each bar is a level's 95% interval; the widest run off the plot. The reported effect is "
        "pulled towards the other levels, most where a level has few rows.",
        _caterpillar,
    ),
    "forest": Plot(
        "The clearest effects",
        f"Up to {MOST_NAMED}, by strength of evidence. Each bar is a 95% interval.",
        _forest,
    ),
    "funnel": Plot(
        "Which levels are flagged",
        "Each dot is a level's unshrunk effect, which rests on its own rows alone. Small levels "
        "scatter widely by chance, so the limits are wider on the left. A level is flagged exactly "
        "when it lies outside them.",
        _funnel,
    ),
    "evidence": Plot(
        "Every component",
        "Left: the size of each effect against the evidence for it. Right: what the sparse fit "
        "keeps; on the line it changes nothing.",
        _evidence,
    ),
    "adjustment": Plot(
        "Raw, adjusted and shrunken",
        "Left: a level off the line owes part of its raw mean to its intake. Right: shrinkage "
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
        "Left: weighting a level to resemble everyone costs it precision. Right: what is left of "
        "its largest gap from everyone, in standard deviations. The outcome model must bridge it.",
        _overlap,
    ),
}
