"""The figures that the report's scripts draw the table and each level's page from."""

import math
from typing import Any
from urllib.parse import quote

import numpy as np
import pandas as pd

from manyarms.estimation.inference.table import EFFECTS
from manyarms.tasks.findings.ratings import Ratings
from manyarms.tasks.findings.tables import COUNTS
from manyarms.tasks.findings.verdicts import FLAGGED
from manyarms.tasks.report.pages import Pages

MEANS = ("observed", "expected")
PLACES = {"q_value": 3, "p_value": 3, "ratio": 2, "hidden_gap": 1, "robustness_value": 3}
# Each column's heading, the column that ends its range, and where it shows: everywhere, on all but
# a phone, or for a statistician. The files have the rest.
COLUMNS = {
    "period": ("Period", None, ""),
    "verdict": ("Verdict", None, ""),
    "band": ("Band", None, "roomy"),
    "ci_low": ("Own record, 95% interval", "ci_high", ""),
    "n": ("{rows}", None, "roomy"),
    "n_set_aside": ("Set aside", None, "roomy"),
    "effect": ("Best guess", None, ""),
    "likely_rank_low": ("Likely rank", "likely_rank_high", "roomy"),
    "forecast": ("Forecast", None, "roomy"),
    "observed": ("Raw mean", None, "roomy"),
    "expected": ("Expected", None, "roomy"),
    "effect_low": ("Posterior interval", "effect_high", "technical"),
    "unshrunk": ("Unshrunk", None, "technical"),
    "regression": ("Regression", None, "technical"),
    "p_value": ("p", None, "technical"),
    "q_value": ("q", None, "technical"),
    "ratio": ("Ratio", None, "technical"),
    "hidden_gap": ("Hidden gap", None, "technical"),
    "robustness_value": ("Robustness", None, "technical"),
}


def page_data(ratings: Ratings) -> dict[str, Any]:
    """Give the table and the levels' pages as data for the report's scripts, in its own units."""
    table, words, study, rows = (
        ratings.table,
        ratings.words,
        ratings.study,
        range(len(ratings.table)),
    )
    verdict, verdicts = pd.factorize(pd.Series([ratings.verdict(row).brief for row in rows]))
    table = table.loc[:, "period" if study.period else "treatment" :].assign(verdict=verdict)
    columns = {
        name: x for name, x in COLUMNS.items() if name in table and table[name].notna().any()
    }
    if "n_set_aside" in columns and not table["n_set_aside"].any():
        del columns["n_set_aside"]
    ends = [end for _, end, _ in columns.values() if end]
    values = {name: table[name] for name in (*columns, *ends, "treatment", "flag", "note")}
    values |= {name: words.shown(values[name]) for name in EFFECTS if name in values}
    values |= {name: words.per * values[name] for name in MEANS if name in values}
    if "likely_rank_low" in values:
        counts: Any = np.array([len(ratings.peers[key[:-1]].effects) for key in ratings.keys])
        ranks = words.ranks(table["likely_rank_low"], table["likely_rank_high"], counts)
        values["likely_rank_low"], values["likely_rank_high"] = ranks
    cells = {name: _cells(column) for name, column in values.items()}
    if study.display_name is not None or study.labels:
        cells["name"] = [ratings.name(row) for row in rows]
    groups = {labels: j for j, labels in enumerate(ratings.facts)}
    return Pages(ratings).packed() | {
        "values": cells,
        "noun": [words.one, words.many],
        "group": [groups[key[: len(study.by)]] for key in ratings.keys] if study.by else None,
        "groups": list(groups),
        "by": [words.name(name) for name in study.by],
        "columns": [
            {
                "name": name,
                "heading": heading.format(rows=words.rows.capitalize()),
                "numeric": name not in ("period", "verdict", "band"),
                "to": end,
                "rank": rank,
            }
            for name, (heading, end, rank) in columns.items()
        ],
        "verdicts": verdicts.tolist(),
        "tones": {flag: words.side(flag == "above") for flag in FLAGGED},
        "order": "ascending" if words.better == "lower" else "descending",
        "noEffect": int(words.is_ratio),
        "places": dict.fromkeys(COUNTS, 0)
        | PLACES
        | dict.fromkeys(MEANS, ratings.places[1])
        | {"": ratings.places[0]},
    }


def link_to(key: tuple[str, ...]) -> str:
    """Write the address of a row's page from its group, period and label."""
    return "#/" + "/".join(quote(each, safe="") for each in key)


def _cells(column: pd.Series) -> list[object]:
    if column.dtype.kind != "f":
        return column.astype(object).where(column.notna(), None).tolist()
    return [float(f"{value:.8g}") if math.isfinite(value) else None for value in column.tolist()]
