"""Withhold what the tables beside the main one would tell of a few people or a hidden level."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np
import pandas as pd

from manyarms.estimation.result import Result
from manyarms.estimation.summaries.fairness import with_fairness_recounted
from manyarms.tasks.disclose.demographics import DemographicsByPeriod
from manyarms.tasks.disclose.rounding import to_error
from manyarms.tasks.disclose.small_counts import has_few_events
from manyarms.tasks.study.settings import Study


def blanked(table: pd.DataFrame, is_withheld: pd.Series | np.ndarray) -> pd.DataFrame:
    """Keep only the labels of some rows of a table, and flag them as suppressed."""
    if not is_withheld.any():
        return table
    figures = [*table.select_dtypes("number"), *(["band"] if "band" in table else [])]
    table = table.assign(**{name: table[name].mask(is_withheld) for name in figures})
    return table.assign(flag=table["flag"].mask(is_withheld, "suppressed"))


def with_side_tables_withheld(
    result: Result,
    demographics_by_period: DemographicsByPeriod,
    hidden: Collection[str],
    study: Study,
) -> Result:
    """Clear a group's other tables. The `hidden` levels were fitted, and are not shown."""
    if len(result.subgroups):
        result = replace(
            result, subgroups=_subgroups(result.subgroups, demographics_by_period, hidden, study)
        )
    if len(pairs := result.interactions):
        result = replace(result, interactions=pairs[pairs["n"] >= study.suppress_below])
    if not hidden:
        return result
    result = with_fairness_recounted(result)
    return replace(
        result,
        fairness=result.fairness.round({"correlation": 2}),
        parents=_parents(result, demographics_by_period, hidden, study.suppress_events_below),
        calibration=_calibration(result.calibration),
        exclusions=result.exclusions[~result.exclusions["treatment"].isin(list(hidden))],
    )


def _subgroups(
    table: pd.DataFrame,
    demographics_by_period: DemographicsByPeriod,
    hidden: Collection[str],
    study: Study,
) -> pd.DataFrame:
    counts = (
        pd.concat(
            {key: demographics.subgroups for key, demographics in demographics_by_period.items()}
        )
        if study.period
        else demographics_by_period[()].subgroups
    )
    keys = list(table.loc[:, :"value"])
    counts = counts.reindex(pd.MultiIndex.from_frame(table[keys])).set_axis(table.index)
    block = table.groupby(keys[:-1]).ngroup()
    is_withheld = _too_few(counts, study) | table["treatment"].isin(list(hidden))
    # A level's total, less the subgroups that are shown, gives the sum of those that are not.
    while True:
        rest = counts[is_withheld].groupby(block).sum()
        is_exposed = _too_few(rest, study) | (block[is_withheld].value_counts() == 1)
        shown = counts["people"][~is_withheld & block.map(is_exposed).eq(True)]
        if shown.empty:
            return blanked(table, is_withheld)
        is_withheld[shown.groupby(block).idxmin()] = True


def _too_few(counts: pd.DataFrame, study: Study) -> pd.Series:
    is_small = counts["people"] < study.suppress_below
    if study.suppress_events_below:
        is_small |= has_few_events(counts, study.suppress_events_below)
    return is_small


def _parents(
    result: Result,
    demographics_by_period: DemographicsByPeriod,
    hidden: Collection[str],
    fewest: int,
) -> pd.DataFrame:
    """Withhold a parent whose figure, less its other levels', would give away what is hidden.

    That is so if it has just one hidden level, or if its hidden levels have few events in all.
    """
    if result.parents.empty or result.audit is None:
        return result.parents
    exposed = set()
    for key, trace in result.audit.traces.items():
        counts = demographics_by_period[key].counts
        by_parent = counts[counts.index.isin(list(hidden))].groupby(trace.parent)
        is_exposed = (by_parent.size() == 1) | has_few_events(by_parent.sum(), fewest)
        exposed |= {(*key, parent) for parent in is_exposed.index[is_exposed]}
    keys = result.parents.loc[:, :"parent"].itertuples(index=False, name=None)
    return blanked(result.parents, np.array([key in exposed for key in keys]))


def _calibration(table: pd.DataFrame) -> pd.DataFrame:
    """Round the deciles' rates, whose sum would count the hidden levels' events exactly."""
    error = np.sqrt(table["expected"].abs() / table["n"]).to_numpy(float)
    names = ("expected", "observed", "residual")
    return table.assign(**{name: to_error(table[name].to_numpy(float), error) for name in names})
