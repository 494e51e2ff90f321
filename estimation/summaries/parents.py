"""A figure for each parent, such as a district: the mean of its levels' effects, by their rows."""

import numpy as np
import pandas as pd
from scipy.sparse import csr_array

from manyarms.estimation.data.columns import natural_order
from manyarms.estimation.inference.audit import Trace
from manyarms.estimation.inference.sums import Summands
from manyarms.estimation.inference.table import ALPHA, TABLES, flagged
from manyarms.estimation.options import Options


def parent_table(
    table: pd.DataFrame, trace: Trace, mass: pd.Series, options: Options
) -> pd.DataFrame:
    """Rate each parent that has a level with a figure."""
    assert trace.parent is not None
    if options.from_parent:  # each is then its own baseline
        return pd.DataFrame(columns=TABLES["parents"])
    levels = table.set_index("treatment").reindex(mass.index)
    levels = levels.assign(parent=trace.parent, mass=mass, place=np.arange(len(mass)))
    found = weighted_means(levels.dropna(subset=["parent", "unshrunk"]), ["parent"], trace.summands)
    found = flagged(found.take(natural_order(found["parent"].tolist())), options)
    return found.rename(columns={"parts": "levels"})[TABLES["parents"]].reset_index(drop=True)


def weighted_means(parts: pd.DataFrame, keys: list[str], summands: Summands) -> pd.DataFrame:
    """Average the rows of `parts` that share their `keys`.

    Each has its `mass`, its figures, and its `place` among the summands.
    """
    groups = parts.groupby(keys, sort=False)
    share, row = parts["mass"] / groups["mass"].transform("sum"), groups.ngroup()
    found = groups.agg(parts=("n", "size"), n=("n", "sum")).reset_index()
    weights = csr_array((share, (row, parts["place"])), shape=(len(found), len(summands.df)))
    unshrunk, effect = np.zeros((2, len(summands.df)))
    unshrunk[parts["place"]], effect[parts["place"]] = parts["unshrunk"], parts["effect"]
    errors = summands.sums(weights, unshrunk)
    low, high = errors.interval(ALPHA)
    found = found.assign(
        effect=weights @ effect, unshrunk=errors.effect, std_error=errors.std_error
    )
    return found.assign(ci_low=low, ci_high=high, p_value=errors.p_values())
