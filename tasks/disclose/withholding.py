"""Keep small levels out of everything that is published.

The screening takes a small level's rows out before anything is checked, counted or fitted. So
nothing that is published depends on their outcomes, and no total includes them.
"""

import re
from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from manyarms.estimation.data.columns import natural_order
from manyarms.estimation.data.components import WITHHELD
from manyarms.estimation.data.periods import encode_periods
from manyarms.estimation.errors import Caution
from manyarms.estimation.result import Result
from manyarms.estimation.screening.policy import STOPS
from manyarms.tasks.disclose.census import Censuses, adjustments_with_intake
from manyarms.tasks.disclose.rounding import with_rounded_diagnostics
from manyarms.tasks.disclose.small_counts import FEW_EVENTS, with_few_events
from manyarms.tasks.study.settings import Study

COUNT = re.compile(r'(?<![\w."-])\d[\d,]*(?= (rows|values|labels|of)\b)|(?<= of )[\d,]+(?=:)')


def disclosed(
    fit: Result, censuses: Censuses, small: pd.DataFrame, study: Study
) -> tuple[Result, pd.DataFrame]:
    """Return what may be published of a group's fit, and of its levels' adjustments.

    `small` has the levels that were too small to be fitted.
    """
    hidden = set[str]()
    if study.suppress_events_below:
        hidden = with_few_events(fit, censuses, study, study.suppress_events_below)
    shown = _with_withheld(fit, small, hidden, study)
    shown = with_rounded_diagnostics(shown) if hidden else shown
    return shown, adjustments_with_intake(fit, censuses, hidden)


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
    """A withheld level or component has a row with its label, and no figure.

    The `levels` were not fitted. The `hidden` ones were, and have few events.
    """
    table = result.table
    if len(levels):
        table = pd.concat([table, levels.assign(note=WITHHELD)], ignore_index=True)
        table = table.take(natural_order(table["treatment"].tolist()))
        if "period" in levels:
            table = table.take(np.argsort(encode_periods(table["period"]).code, kind="stable"))
    is_small, is_hidden = table["note"] == WITHHELD, table["treatment"].isin(list(hidden))
    if not (gone := is_small | is_hidden).any():
        return result
    table = table.assign(**{x: table[x].mask(gone) for x in table.select_dtypes("number")})
    people = "people" if study.trials or study.people else study.rows_are
    table.loc[gone, ["flag", "note"]] = ["suppressed", FEW_EVENTS]
    table.loc[is_small, "note"] = f"fewer than {study.suppress_below} {people}"
    counts = {
        f"flagged_{side}": float((table["flag"] == side).sum()) for side in ("above", "below")
    }
    diagnostics = result.diagnostics | counts | {"treatments": float(table["treatment"].nunique())}
    return replace(result, table=table.reset_index(drop=True), diagnostics=diagnostics)
