"""Keep small levels out of everything that is published.

The screening takes a small level's rows out before anything is checked, counted or fitted. So
nothing that is published depends on their outcomes, and no total includes them.
"""

import re
from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from manyarms.estimation.data.components import WITHHELD
from manyarms.estimation.errors import Caution
from manyarms.estimation.inference.table import sorted_levels
from manyarms.estimation.result import Result
from manyarms.estimation.screening.policy import STOPS
from manyarms.tasks.disclose.demographics import DemographicsByPeriod, adjustments_with_intake
from manyarms.tasks.disclose.rounding import with_rounded_diagnostics
from manyarms.tasks.disclose.side_tables import blanked, with_side_tables_withheld
from manyarms.tasks.disclose.small_counts import FEW_EVENTS, with_few_events
from manyarms.tasks.study.settings import Study

COUNT = re.compile(r'(?<![\w."-])\d[\d,]*(?= (rows|values|labels|of)\b)|(?<= of )[\d,]+(?=:)')


def disclosed(
    fit: Result, demographics_by_period: DemographicsByPeriod, small: pd.DataFrame, study: Study
) -> tuple[Result, pd.DataFrame]:
    """Return what may be published of a group's fit, and of its levels' adjustments.

    `small` has the levels that were too small to be fitted.
    """
    hidden = set[str]()
    if study.suppress_events_below:
        hidden = with_few_events(fit, demographics_by_period, study, study.suppress_events_below)
    shown = _with_withheld(fit, small, hidden, study)
    shown = with_side_tables_withheld(shown, demographics_by_period, hidden, study)
    shown = with_rounded_diagnostics(shown) if hidden else shown
    return shown, adjustments_with_intake(fit, demographics_by_period, hidden)


def without_counts(findings: Sequence[Caution]) -> list[Caution]:
    """Make the findings vague, since the readers' counts include the rows that are withheld."""
    vague = []
    for each in findings:
        if each.publishable or each.code in STOPS:
            text = COUNT.sub("some", each)
            vague.append(Caution(each.code, re.sub("^some ", "Some ", text), each.about))
    return vague


def _with_withheld(
    result: Result, levels: pd.DataFrame, hidden: Collection[str], study: Study
) -> Result:
    """Give each withheld level or component a row with its label, and no figure.

    The `levels` were not fitted. The `hidden` ones were, and have few events.
    """
    table = result.table
    if len(levels):
        table = sorted_levels(pd.concat([table, levels.assign(note=WITHHELD)], ignore_index=True))
    is_small, is_hidden = table["note"] == WITHHELD, table["treatment"].isin(list(hidden))
    if not (gone := is_small | is_hidden).any():
        return result
    table = blanked(_ranked_without(table, is_hidden), gone)
    people = "people" if study.trials or study.people else study.rows_are
    table.loc[is_hidden, "note"] = FEW_EVENTS
    table.loc[is_small, "note"] = f"fewer than {study.suppress_below} {people}"
    counts = {
        f"flagged_{side}": float((table["flag"] == side).sum()) for side in ("above", "below")
    }
    diagnostics = result.diagnostics | counts | {"treatments": float(table["treatment"].nunique())}
    return replace(result, table=table.reset_index(drop=True), diagnostics=diagnostics)


def _ranked_without(table: pd.DataFrame, is_hidden: pd.Series) -> pd.DataFrame:
    """Turn ranks among all the levels of a fit into ranks among those that are shown."""
    if not is_hidden.any():
        return table
    table = table.copy()
    rated = table.dropna(subset="effect").sort_values("bayes", ascending=False)
    for _, own in rated.groupby("period") if "period" in rated else [("", rated)]:
        is_shown = ~is_hidden[own.index].to_numpy()
        shown_by_rank = np.maximum(np.cumsum(is_shown), 1)
        for name in ("likely_rank_low", "likely_rank_high"):
            ranks = own[name].dropna().clip(1, len(own)).astype(int)
            table.loc[ranks.index, name] = shown_by_rank[ranks - 1]
        # These bounds must hold wherever the hidden levels truly lie.
        table.loc[own.index, "rank_low"] = (own["rank_low"] - np.sum(~is_shown)).clip(lower=1)
        table.loc[own.index, "rank_high"] = own["rank_high"].clip(upper=np.sum(is_shown))
    return table


def disclosed_composite(composite: pd.DataFrame, table: pd.DataFrame) -> pd.DataFrame:
    """Withhold the composite of a level that any group of the published `table` hides."""
    keys = list(composite.loc[:, :"treatment"])
    hidden = table.loc[table["note"] == FEW_EVENTS, keys].drop_duplicates()
    is_hidden = composite.merge(hidden, how="left", indicator=True)["_merge"].eq("both").to_numpy()
    return blanked(composite, is_hidden) if len(hidden) else composite
