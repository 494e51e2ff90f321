"""Levels over time, and how well the other periods predict each."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from manyarms.tasks.report.canvas import INK, QUIET, TONES, canvas, short_names
from manyarms.tasks.report.view import View

AT_EACH_END, MOST_LINES, BINS, MOST_PERIODS = 3, 150, 5, 8
MARKS = "osD^vP*X"


def over_time(view: View) -> Figure:
    """Plot the levels' best guesses over the periods, and name the most extreme."""
    periods = list(view.whole["period"].unique())
    paths = view.whole.pivot(index="treatment", columns="period", values="effect")[periods]
    figure, axes = canvas(height=4.6)
    places = np.arange(len(periods))
    axes.plot(places, paths[:: len(paths) // MOST_LINES + 1].T, color=QUIET, lw=0.5, alpha=0.5)
    latest = view.table.dropna(subset="effect").sort_values("effect", ascending=False)
    ends = pd.concat([latest.head(AT_EACH_END), latest[AT_EACH_END:].tail(AT_EACH_END)])
    lines = [
        axes.plot(
            places,
            paths.loc[row.treatment],
            marker=mark,
            ms=4,
            color=TONES[view.words.side(row.effect > 0)],
        )[0]
        for mark, row in zip(MARKS, ends.itertuples(), strict=False)
    ]
    _legend(axes, lines, list(ends["name"]))
    step = len(periods) // 6 + 1
    axes.set_xticks(
        places[::step],
        short_names(periods[::step], 12),
        parse_math=False,
        fontsize=8,
    )
    axes.axhline(0, color=INK, lw=0.8)
    view.label(axes.yaxis, "Best guess")
    return figure


def predicted(view: View) -> Figure:
    """Plot each period's own figures against what the other periods predict."""
    periods, (figure, axes) = list(view.whole["period"].unique()), canvas(height=4.6)

    known, lines = view.whole.dropna(subset=["other_periods", "unshrunk"]), []
    shown = [each for each in periods[-MOST_PERIODS:] if (known["period"] == each).any()]
    for mark, period in zip(MARKS, shown, strict=False):
        rows = known[known["period"] == period].sort_values("other_periods")
        bins = np.array_split(
            rows[["other_periods", "unshrunk", "n"]].to_numpy(), min(BINS, len(rows))
        )
        means = np.array([np.average(each[:, :2], axis=0, weights=each[:, 2]) for each in bins])
        lines += axes.plot(*means.T, mark, ms=5, alpha=0.8)
    axes.axline((0, 0), slope=1, color=INK, lw=0.8)
    axes.set(xlabel="Predicted from the other periods", ylabel="The period's own")
    view.as_effects(axes.xaxis, axes.yaxis)
    _legend(axes, lines, shown)
    return figure


def _legend(axes: Any, lines: list[Any], labels: list[str]) -> None:
    shown = short_names(labels, 18)
    place = {"loc": "lower center", "bbox_to_anchor": (0.5, 1)}
    for text in axes.legend(lines, shown, ncols=3, frameon=False, fontsize=8, **place).get_texts():
        text.set_parse_math(False)
