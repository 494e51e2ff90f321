"""The look that all figures share. Flags differ in shape as well as in colour."""

import io
import textwrap
import warnings
from collections.abc import Sequence
from functools import cache
from itertools import takewhile
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import font_manager, rc_context
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from manyarms.tasks.findings.rendering import printable
from manyarms.tasks.findings.wording import Wording

BLUE, ORANGE, QUIET, INK = "#0b69a3", "#c8500a", "#9aa3ad", "#22282e"
NEUTRAL = "#5b3a94"  # for both sides, unless the study says which is better
TONES = {"above": NEUTRAL, "below": NEUTRAL, "better": BLUE, "worse": ORANGE}
SHAPES = {"above": "^", "below": "v"}
MOST_DRAWN = 300  # marks in an SVG; more go in as one picture


def canvas(columns: int = 1, rows: int = 1, height: float = 4.2) -> tuple[Figure, Any]:
    """Make a figure and its axes. One panel is narrow enough to read on a phone."""
    figure = Figure(figsize=(5.2 if columns == 1 else 9.6, height), layout="constrained")
    axes = figure.subplots(rows, columns, squeeze=False).ravel()
    for each in axes:
        each.spines[["top", "right"]].set_visible(False)
        each.grid(color="#eceff2")
        each.set_axisbelow(True)
    return figure, axes if len(axes) > 1 else axes[0]


def legend(figure: Figure) -> None:
    """Put a figure's legend above it."""
    figure.legend(
        loc="outside upper center", ncols=3, frameon=False, columnspacing=1, handletextpad=0.3
    )


def look(flag: str, words: Wording) -> tuple[str, str]:
    """Give a flag's label and colour."""
    if flag not in SHAPES:
        return "not flagged" if flag == "not distinguishable" else "no interval", QUIET
    return (side := words.side(flag == "above")), TONES[side]


def scatter(axes: Any, table: pd.DataFrame, x: str, y: str, words: Wording) -> None:
    """Plot two columns of a table, with each row's shape and colour showing its flag."""
    size = float(np.clip(900 / np.sqrt(len(table)) / 2, 4, 30))
    for flag in table["flag"][table[y].notna()].drop_duplicates().sort_values(ascending=False):
        part, (label, colour) = table[table["flag"] == flag], look(flag, words)
        shape = SHAPES.get(flag, "o")
        area, crowded = size * (1.8 if flag in SHAPES else 1), len(part) > MOST_DRAWN
        axes.scatter(
            part[x],
            part[y],
            area,
            colour,
            marker=shape,
            alpha=0.8,
            lw=0,
            zorder=3,
            rasterized=crowded,
        )
        axes.scatter([], [], 40, colour, marker=shape, lw=0, label=label)  # always legible


def against(
    axes: Any, table: pd.DataFrame, x: str, y: str, across: str, up: str, words: Wording
) -> None:
    """Plot one column against another, with the line on which they are equal."""
    scatter(axes, table, x, y, words)
    axes.set(xlabel=across, ylabel=up, xlim=axes.get_xlim(), ylim=axes.get_ylim())
    axes.xaxis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10]))
    axes.axline((0, 0), slope=1, color=INK, lw=0.8)


def as_png(figure: Figure) -> bytes:
    """Save a figure as a PNG, with no metadata."""
    return _saved(figure, "png", {"Software": None})


def as_svg(figure: Figure) -> bytes:
    """Save a figure as an SVG whose text stays text, so that a browser can draw any script."""
    with rc_context({"svg.fonttype": "none", "svg.hashsalt": "manyarms"}):
        return _saved(figure, "svg", dict.fromkeys(("Creator", "Date", "Format", "Type")))


def short_names(names: Sequence[str], width: int = 26, lines: int = 2) -> list[str]:
    """Fit names into a few short lines each, so that those which differ can still be told apart."""
    names, room = [printable(name) for name in names], width * lines - 4 * (lines - 1)
    half = room // 2
    short = [x if len(x) <= room else f"{x[:half]}…{x[1 - half :]}" for x in names]
    for clash in {x for x in short if short.count(x) > 1}:
        places = [j for j, each in enumerate(short) if each == clash]
        letters = zip(*(names[j] for j in places), strict=False)
        start = sum(1 for _ in takewhile(lambda each: len(set(each)) == 1, letters))
        for j in places if len({names[j] for j in places}) > 1 else ():
            short[j] = f"{names[j][:half]}…{names[j][max(start - 4, half) :][: half - 1]}"
    return [textwrap.fill(each, width) if lines > 1 else each for each in short]


def drawable(labels: pd.Series) -> list[str]:
    """Replace each label that our font cannot draw by the number of its row."""
    return [
        label if all(ord(each) in _characters() for each in label) else f"row {row} of the table"
        for row, label in zip(labels.index + 1, labels, strict=True)
    ]


@cache
def _characters() -> frozenset[int]:
    return frozenset(font_manager.get_font(font_manager.findfont("DejaVu Sans")).get_charmap())


def _saved(figure: Figure, form: str, metadata: dict[str, None]) -> bytes:
    buffer = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph|Matplotlib currently")  # a script that it lacks
        figure.savefig(buffer, format=form, dpi=130, metadata=metadata)
    return buffer.getvalue()
