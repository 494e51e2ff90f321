"""The figures of the simulation study."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from manyarms.tasks.report.canvas import BLUE, INK, ORANGE, QUIET, canvas

SCORES = {"dr": ("DR", BLUE), "ipw": ("IPW", ORANGE), "plugin": ("plug-in", "#3f8f4f")}
FITS = {
    "classical": ("classical", ":"),
    "printed": ("lasso as printed", "--"),
    "crossfit": ("lasso, cross-fitted", "-"),
}
NUISANCES = {"beta": "outcome model", "alpha": "propensity"}


def accuracy_figure(results: pd.DataFrame) -> Figure:
    """Draw the paper's four panels: each setting against the accuracy of each nuisance."""
    figure, axes = canvas(2, 2, height=8)
    panels = [(setting, varied) for varied in NUISANCES for setting in ("sparse", "dense")]
    for each, (setting, varied) in zip(axes, panels, strict=True):
        sweep = results[results["sweep"] == f"{setting}, {varied}"]
        for score, (score_name, colour) in SCORES.items():
            for fit, (fit_name, style) in FITS.items():
                label = f"{score_name}, {fit_name}"
                _line(each, sweep, varied, f"{fit}_{score}", color=colour, ls=style, label=label)
        _line(each, sweep, varied, "zero", color=QUIET, lw=1, label="all zero")
        each.set(yscale="log", ylabel="Mean squared error")
        each.set_xlabel(f"{varied}: a better {NUISANCES[varied]} lies to the right")
        each.set_title(f"{setting.capitalize()}, s = {sweep['s'].iloc[0]}")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=4)
    return figure


def rates_figure(results: pd.DataFrame) -> Figure:
    """Draw the measured error beside the paper's two rates, as n, k and s vary."""
    figure, axes = canvas(3)
    for each, varied in zip(axes, ("n", "k", "s"), strict=True):
        sweep = results[results["sweep"] == varied]
        for fit, (name, style) in FITS.items():
            _line(each, sweep, varied, f"{fit}_dr", color=BLUE, ls=style, label=f"DR, {name}")
        n, k, s = (sweep.drop_duplicates(varied)[name] for name in ("n", "k", "s"))
        values = sweep[varied].unique()
        each.plot(values, s * np.log(k) / n, color=INK, lw=1, label="s log k / n")
        each.plot(values, k / n, color=QUIET, lw=1, label="k / n")
        each.set(xscale="log", yscale="log", xlabel=varied)
        each.set_xticks(values, [f"{value:,}" for value in values], fontsize=8)
        each.set_xticks([], minor=True)
    axes[0].set_ylabel("Mean squared error")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=5)
    return figure


def _line(axes: Any, sweep: pd.DataFrame, varied: str, estimator: str, **style: object) -> None:
    rows = sweep[sweep["estimator"] == estimator]
    axes.plot(rows[varied], rows["mse"], **style)
