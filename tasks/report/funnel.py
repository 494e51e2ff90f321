"""The funnel plot, whose limits agree exactly with the flags."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy.optimize import nnls
from scipy.special import ndtri

from manyarms.estimation.numerics.arrays import Floats
from manyarms.estimation.options import Options
from manyarms.tasks.findings.rendering import printable
from manyarms.tasks.report.canvas import INK, canvas, legend, scatter
from manyarms.tasks.report.view import View

MARGIN = 1.02  # so that a mark on the limit can be seen to be on its own side
NEAR = 0.2  # of the limit, in standard errors


def funnel_scale(table: pd.DataFrame, options: Options) -> tuple[Floats, float]:
    """Give each level's error, and the multiple of it beyond which exactly the flagged levels lie.

    It is the standard error, unless few rows or events would put the level on the wrong side.
    """
    p, size = table["p_value"].to_numpy(), table["unshrunk"].abs().to_numpy()
    flagged, error = (
        table["flag"].isin(["above", "below"]).to_numpy(),
        table["std_error"].to_numpy(),
    )
    share = max(flagged.sum(), 1) / len(p) if options.flag_by == "q_value" else 1
    limit = -ndtri(options.alpha * share / 2)
    wrong = (size > limit * error) != flagged
    return np.where(wrong, own_limits(table, limit) / limit, error), limit


def own_limits(table: pd.DataFrame, limit: float) -> Floats:
    """Give how large each effect must be for a flag, by the normal error that gives its p-value."""
    size = table["unshrunk"].abs().to_numpy()
    own = limit * size / np.clip(-ndtri(table["p_value"].to_numpy() / 2), 0.5, 40)
    flagged = table["flag"].isin(["above", "below"]).to_numpy()
    return np.where(flagged, np.minimum(own, size / MARGIN), np.maximum(own, size * MARGIN))


def limits_by_size(
    table: pd.DataFrame, size: Floats, at: Floats, limit: float, is_ratio: bool
) -> Floats:
    """Give the (2, m) limits of typical levels of the sizes `at`, fitted to the p-values.

    The root of a count's ratio to its baseline has a variance near a / size + b.
    """
    centre = 1.0 if is_ratio else float((table["mean_outcome"] - table["effect"]).median())
    ratio = np.exp(table["unshrunk"]) if is_ratio else 1 + table["unshrunk"] / centre
    root = np.sqrt(ratio.clip(lower=0).to_numpy()) - 1
    z = -ndtri(table["p_value"].clip(lower=1e-300).to_numpy() / 2)
    ends = []
    for sign in (1, -1):
        # Those nearest to the limit say most about where it is.
        near, far = (
            (np.abs(z - limit) < NEAR * limit) & (sign * root > 0),
            (z > 1.5) & (sign * root > 0),
        )
        telling = next((x for x in (near, far) if x.sum() > 5), (z > 0) & (root != 0))
        parts = (
            np.column_stack([1 / size, np.ones(len(size))])[telling]
            * (z / np.where(root, root, 1))[telling, None] ** 2
        )
        a, b = nnls(parts, np.ones(len(parts)))[0] if telling.any() else (np.nan, np.nan)
        end = 1 + sign * limit * np.sqrt(a / at + b)
        ends.append(np.where(end > 0, end, np.nan) ** 2)
    return np.log(ends) if is_ratio else centre * (np.array(ends) - 1)


def funnel(view: View) -> Figure:
    """Plot each level's own record against its size or precision, with the limits for a flag."""
    table = view.table.dropna(subset=["p_value"])
    error, limit = funnel_scale(table, view.options)
    real = error > 1e-2 * np.median(error)  # a level that is the baseline has no error
    table, error = table[real], error[real]
    figure, axes = canvas()
    table = table.assign(across=table[view.size] if view.size else 1 / error)
    scatter(axes, table, "across", "unshrunk", view.words)
    axes.set_ylim(axes.get_ylim())
    if view.size and len(table):
        _draw_by_size(axes, table, limit, view)
    elif len(table):
        precision = np.linspace(0, 1.04 * table["across"].max(), 400)[1:]
        _draw_limits(axes, precision, np.outer([limit, -limit], 1 / precision))
        axes.set(xlabel="Precision: larger ones lie to the right", xlim=(0, None))
    axes.axhline(0, color=INK, lw=0.8)
    view.label(axes.yaxis, "Own record")
    legend(figure)
    return figure


def _draw_by_size(axes: Any, table: pd.DataFrame, limit: float, view: View) -> None:
    """Draw the limits as curves of size.

    Intake matters as well as size, so a level that the curves would misplace shows its own.
    """
    size, effect = table["across"].to_numpy(), table["unshrunk"].to_numpy()
    grid = np.geomspace(size.min() / 1.1, size.max() * 1.1, 300)
    _draw_limits(axes, grid, limits_by_size(table, size, grid, limit, view.words.is_ratio))
    upper, lower = limits_by_size(table, size, size, limit, view.words.is_ratio)
    wrong = ((effect > upper) | (effect < lower)) != table["flag"].isin(["above", "below"])
    if wrong.any():
        ends = size[wrong], (np.sign(effect) * own_limits(table, limit))[wrong]
        axes.vlines(ends[0], effect[wrong], ends[1], INK, lw=0.5)
        axes.plot(*ends, "_", color=INK, ms=7, label="its own limit")
    axes.set_xscale("log")
    axes.xaxis.set_major_formatter("{x:,g}")
    axes.set_xlabel(f"Total {printable(view.size_name)}", parse_math=False)


def _draw_limits(axes: Any, across: Floats, ends: Floats) -> None:
    for end, label in zip(ends, ("limits for a flag", None), strict=True):
        axes.plot(across, end, "--", color=INK, lw=1, label=label)
