"""The plots of the tables beside the main one: fairness, pairs and bent doses."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from manyarms.tasks.report.canvas import INK, NEUTRAL, SHAPES, canvas, legend, look, short_names
from manyarms.tasks.report.view import View

MOST_COVARIATES, MOST_PAIRS, MOST_DOSES = 4, 20, 4  # that one plot has room for


def flags_by_quartile(view: View) -> Figure:
    """Draw the share that is flagged in each quarter, for the covariates that matter most."""
    table = view.latest(view.result.fairness)
    strength = table.groupby("covariate")["correlation"].first().abs()
    names = strength.nlargest(MOST_COVARIATES).index.tolist()
    figure, panels = canvas(rows=len(names), height=1.2 + 1.15 * len(names))
    titles = short_names([view.words.name(name) for name in names], 40, lines=1)
    for axes, name, title in zip(np.atleast_1d(panels), names, titles, strict=True):
        own = table[(table["covariate"] == name) & (table["levels"] > 0)]
        for flag, shape in SHAPES.items():
            label, colour = look(flag, view.words)
            axes.plot(
                own["quartile"],
                100 * own[flag] / own["levels"],
                "-" if flag == "above" else "--",
                marker=shape,
                color=colour,
                label=label if name == names[0] else None,
                clip_on=False,
            )
        correlation = own["correlation"].iloc[0]
        axes.set_title(f"{title} (r = {correlation:+z.2f})", size=9, loc="left", parse_math=False)
        axes.set_xticks([1, 2, 3, 4], ["lowest quarter", "2nd", "3rd", "highest quarter"], size=8)
        axes.set(xlim=(0.7, 4.3), ylim=(0, max(axes.get_ylim()[1], 10)), ylabel="% flagged")
    legend(figure)
    return figure


def pairs(view: View) -> Figure:
    """Draw what each of the clearest pairs adds to its two components."""
    table = view.result.interactions.nsmallest(MOST_PAIRS, "p_value").sort_values("effect")
    names = [
        f"{view.words.name(x.first)} + {view.words.name(x.second)}" for x in table.itertuples()
    ]
    figure, axes = canvas(height=1.5 + 0.35 * len(table))
    place = np.arange(len(table))
    axes.hlines(place, table["ci_low"], table["ci_high"], NEUTRAL, lw=2)
    axes.plot(table["effect"], place, "o", color=NEUTRAL)
    axes.axvline(0, color=INK, lw=0.8)
    axes.set_yticks(place, short_names(names), parse_math=False, size=8)
    axes.set_ylim(-0.7, len(table) - 0.3)
    view.label(axes.xaxis, "Beyond the two alone, with a 95% interval")
    return figure


def dose_curves(view: View) -> Figure:
    """Draw the effect at each dose, for the components that a line fits worst."""
    table: pd.DataFrame = view.result.dose_response
    names = table.groupby("treatment")["p_value"].first().nsmallest(MOST_DOSES).index.tolist()
    figure, panels = canvas(rows=len(names), height=1.0 + 2.2 * len(names))
    titles = short_names([view.words.name(name) for name in names], 50, lines=1)
    for axes, name, title in zip(np.atleast_1d(panels), names, titles, strict=True):
        own = table[table["treatment"] == name]
        axes.fill_between(
            own["dose"], own["ci_low"], own["ci_high"], color=NEUTRAL, alpha=0.2, lw=0
        )
        axes.plot(own["dose"], own["effect"], "o-", color=NEUTRAL, ms=4)
        axes.axhline(0, color=INK, lw=0.8)
        axes.set_xlabel(f"Dose of {title}", parse_math=False)
        view.label(axes.yaxis, "Effect")
    return figure
