"""How a result shows itself in a terminal or a notebook. Nothing here suggests good or bad."""

from html import escape
from typing import Any, Protocol

import numpy as np
import pandas as pd

from manyarms.estimation.errors import Caution, listed

LARGEST, MOST_WARNINGS, MOST_NAMED = 5, 8, 30  # effects on each side; warnings; labels in a plot
SHOWN = ["n", "effect", "unshrunk", "ci_low", "ci_high", "q_value", "flag"]
COLUMNS = "effect is the best guess. The interval and the flag are of unshrunk: its own record."
FLAGGED, QUIET = "#5b3a94", "#9aa3ad"


class Shown(Protocol):
    """What is shown of a result."""

    @property
    def table(self) -> pd.DataFrame:
        """The table with a row for each level or component."""

    @property
    def interactions(self) -> pd.DataFrame:
        """The pairs of components that act together."""

    @property
    def dose_response(self) -> pd.DataFrame:
        """The curves of the doses that a line does not fit."""

    @property
    def baseline(self) -> float:
        """What the effects are measured from."""

    @property
    def method(self) -> str:
        """The fit that is reported as the effect."""

    @property
    def diagnostics(self) -> dict[str, float]:
        """The figures that describe the fit, by name."""

    @property
    def set_aside(self) -> dict[str, int]:
        """The counts of rows that were left out, by reason."""

    @property
    def facts(self) -> dict[str, str]:
        """The words that describe the fit, by name."""

    @property
    def warnings(self) -> tuple[str, ...]:
        """The text of each warning."""

    @property
    def cautions(self) -> tuple[Caution, ...]:
        """The warnings, each with its code."""


class PlainText(str):
    """A string that a notebook shows as it reads, without quotes."""

    def __repr__(self) -> str:
        return str(self)


def as_text(result: Shown) -> PlainText:
    """Summarise a result for the terminal: the answer, the largest effects and the warnings."""
    table = _largest(result).map(lambda cell: repr(cell)[1:-1] if not cell.isprintable() else cell)
    parts = [" ".join(_answer(result))]
    parts += [f"Largest effects:\n{table.to_string(index=False)}\n{COLUMNS}"] if len(table) else []
    said = "\n".join(f"{lead}: {text}" for lead, text in _warnings(result))
    return PlainText("\n\n".join(filter(None, [*parts, said])))


def as_html(result: Shown) -> str:
    """Summarise a result for a notebook: the answer, the largest effects and the warnings."""
    first, *rest = map(escape, _answer(result))
    table = _largest(result)
    shown = f"{table.to_html(index=False, border=0)}<p><small>{COLUMNS}</small></p>"
    if table.empty:
        shown = ""
    said = "".join(f"<li><b>{lead}:</b> {escape(text)}</li>" for lead, text in _warnings(result))
    body = f"<p><b>{first}</b> {' '.join(rest)}</p>{shown}<ul>{said}</ul>"
    return f'<div class="tex2jax_ignore mathjax_ignore">{body}</div>'  # a label may hold a $


def draw(result: Shown, axes: Any) -> Any:
    """Plot the latest effects in order, each with its interval, and return the axes."""
    if axes is None:
        from matplotlib import pyplot

        axes = pyplot.figure(figsize=(7, 5), layout="constrained").add_subplot()
    table = _latest(result.table).dropna(subset="effect").sort_values(["effect", "unshrunk"])
    ends = ("effect_low", "effect_high") if result.method == "bayes" else ("ci_low", "ci_high")
    place, is_few = np.arange(1, len(table) + 1), len(table) <= MOST_NAMED
    for flag, colour, mark in (("", QUIET, "o"), ("above", FLAGGED, ">"), ("below", FLAGGED, "<")):
        rows = (
            table["flag"] == flag if flag else ~table["flag"].isin(["above", "below"])
        ).to_numpy()
        if rows.any():
            own, label = table[rows], f"flagged {flag}" if flag else "not flagged"
            axes.hlines(
                place[rows],
                own[ends[0]],
                own[ends[1]],
                colour,
                lw=1.5 if is_few else 0.4,
                alpha=0.7,
            )
            axes.plot(
                own["effect"], place[rows], mark, color=colour, ms=6 if is_few else 2, label=label
            )
    axes.axvline(0, color="black", lw=0.8)
    if is_few:
        names = [" / ".join(keys) for keys in table.loc[:, :"treatment"].to_numpy()]
        axes.set_yticks(place, names, parse_math=False)
    else:
        axes.set_ylabel("In order of effect")
    unit = "Log ratio of" if result.facts.get("scale") == "log" else "Effect on"
    axes.set_xlabel(
        f"{unit} {result.facts.get('name', 'the outcome')}, with a 95% interval", parse_math=False
    )
    if len(table):
        axes.legend(loc="lower right", frameon=False)
    return axes


def _answer(result: Shown) -> list[str]:
    table, facts = _latest(result.table), result.facts
    flags, name = table["flag"].value_counts(), facts.get("name", "the outcome")
    what, zero = (
        ("components", "zero") if facts.get("kind") == "vector" else ("levels", "the baseline")
    )
    if table["treatment"].nunique() < len(table):
        what = f"ratings of {table['treatment'].nunique():,} {what}"
    when = " in the latest period" if len(table) < len(result.table) else ""
    sentences = [
        f"Of {len(table):,} {what}{when}, the data flag {flags.get('above', 0):,} above {zero} on "
        f"{name} and {flags.get('below', 0):,} below."
    ]
    if table["q_value"].isna().all():
        sentences = [f"Of {len(table):,} {what}, none has an interval, so none is flagged."]
    elif lost := flags.get("not estimable", 0):
        sentences.append(f"{lost:,} cannot be estimated; the notes say why.")
    if np.isfinite(result.baseline):
        sentences.append(f"The baseline is {result.baseline:.4g}.")
    if facts.get("scale") == "log":
        sentences.append("Effects are logs of ratios.")
    if len(pairs := result.interactions):
        named = [
            f"{first} with {second}" for first, second in pairs[["first", "second"]].to_numpy()
        ]
        sentences.append(f"These act together: {listed(named, 3)}. See `interactions`.")
    if len(bent := result.dose_response["treatment"].unique()):
        sentences.append(f"A line does not fit {listed(list(bent), 3)}. See `dose_response`.")
    used, aside = result.diagnostics["rows"], sum(result.set_aside.values())
    return [*sentences, f"{used:,.0f} rows were used and {aside:,} set aside."]


def _latest(table: pd.DataFrame) -> pd.DataFrame:
    if "forecast" not in table or table["effect"].isna().all():
        return table
    groups = [table[name] for name in list(table.loc[:, :"period"])[:-1]] or np.zeros(len(table))
    fitted = table["period"].where(table["effect"].notna())
    return table[table["period"] == fitted.groupby(groups).transform("last")]


def _largest(result: Shown) -> pd.DataFrame:
    """Give the largest effects from both ends as text, taking flagged ones by preference."""
    table = _latest(result.table).dropna(subset="effect")
    rank = table.assign(clear=table["flag"].isin(["above", "below"]), size=table["effect"].abs())
    rank = rank.sort_values(["clear", "size"], ascending=False, kind="stable")
    top = rank.groupby(rank["unshrunk"] > 0).head(LARGEST).sort_values("effect", ascending=False)
    noted = ["note"] if (top["note"] != "").any() else []
    top = top[[*table.loc[:, :"treatment"], *SHOWN, *noted]].dropna(axis=1, how="all")
    top = top.assign(n=top["n"].map("{:,.0f}".format)) if len(top) else top
    return top.map(lambda cell: cell if isinstance(cell, str) else f"{cell:.3g}")


def _warnings(result: Shown) -> list[tuple[str, str]]:
    minor = {caution for caution in result.cautions if caution.is_bookkeeping}
    said = [("Note" if text in minor else "Warning", text) for text in result.warnings]
    more = [("Note", f"There are {len(said) - MOST_WARNINGS:,} more in `warnings`.")]
    return said[:MOST_WARNINGS] + more * (len(said) > MOST_WARNINGS)
