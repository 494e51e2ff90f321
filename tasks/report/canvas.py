"""The look that all figures share."""

import io
import warnings
from typing import Any

from matplotlib.figure import Figure

ABOVE, BELOW, QUIET, INK = "#0b69a3", "#c8500a", "#9aa3ad", "#22282e"
FLAGS = {"not distinguishable": QUIET, "above": ABOVE, "below": BELOW}


def canvas(columns: int = 1, rows: int = 1, height: float = 4.2) -> tuple[Figure, Any]:
    figure = Figure(figsize=(9.6, height), layout="constrained")
    axes = figure.subplots(rows, columns, squeeze=False).ravel()
    for each in axes:
        each.spines[["top", "right"]].set_visible(False)
        each.grid(color="#eceff2")
        each.set_axisbelow(True)
    return figure, axes if len(axes) > 1 else axes[0]


def as_png(figure: Figure) -> bytes:
    buffer = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")  # a label in a script that the font lacks
        figure.savefig(buffer, format="png", dpi=130, metadata={"Software": None})
    return buffer.getvalue()
