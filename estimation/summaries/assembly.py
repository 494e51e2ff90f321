"""Finish one fit of levels, whose `effect` is known only once its periods have been linked."""

from dataclasses import replace

import pandas as pd

from manyarms.estimation.data.columns import natural_order
from manyarms.estimation.data.revision import is_superseded
from manyarms.estimation.estimators.levels.shares import LevelShares
from manyarms.estimation.inference.table import TABLES
from manyarms.estimation.options import Options
from manyarms.estimation.result import Result, with_counts
from manyarms.estimation.summaries.bands import with_bands
from manyarms.estimation.summaries.fairness import with_fairness
from manyarms.estimation.summaries.parents import parent_table


def with_summaries(result: Result, shares: LevelShares | None, options: Options) -> Result:
    """Drop an amendment's superseded levels, and add the tables that follow from the rest."""
    table = result.table[~is_superseded(result.table["treatment"])].reset_index(drop=True)
    table = table if options.bands is None else with_bands(table, options.bands)
    result = (
        with_counts(result, table)
        if len(table) < len(result.table)
        else replace(result, table=table)
    )
    if shares is None or (audit := result.audit) is None:
        return result
    if len(result.subgroups):
        result = replace(result, subgroups=_subgroups(result.subgroups, table, options))
    if (trace := audit.traces[()]).parent is not None:
        result = replace(result, parents=parent_table(table, trace, shares.mass, options))
    return with_fairness(result, trace.means, shares)


def _subgroups(subgroups: pd.DataFrame, table: pd.DataFrame, options: Options) -> pd.DataFrame:
    """Add each level's effect to its kinds' shrunken distances from it, and sort the rows."""
    own = table.set_index("treatment")["effect"]
    subgroups = subgroups.assign(effect=subgroups["effect"] + subgroups["treatment"].map(own))
    subgroups = subgroups.take(natural_order(subgroups["value"].tolist()))
    orders = {"treatment": own.index, "column": pd.Index(options.subgroups)}
    subgroups = subgroups.sort_values(
        list(orders), key=lambda x: orders[x.name].get_indexer(x), kind="stable"
    )
    return subgroups.reindex(columns=TABLES["subgroups"]).reset_index(drop=True)
