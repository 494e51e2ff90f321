"""One figure for each level over several groups of `by`, such as subjects or grades.

It is a weighted mean of the groups' effects. The same pupils may have sat every subject, so the
rows' influence is summed within each person, across the groups, before it is squared.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.sparse import csr_array, vstack

from manyarms.estimation.data.columns import natural_order
from manyarms.estimation.estimators.levels.shares import LevelShares
from manyarms.estimation.inference.sums import Summands
from manyarms.estimation.inference.table import TABLES, flagged
from manyarms.estimation.options import Options
from manyarms.estimation.summaries.parents import weighted_means

INCOMPLETE = "it lacks some of the groups, and is over the rest"


@dataclass(frozen=True)
class Ingredient:
    """One group's fit, in one period."""

    value: str  # of the column `composite`
    table: pd.DataFrame
    summands: Summands
    shares: LevelShares


def composite_table(ingredients: Sequence[Ingredient], options: Options) -> pd.DataFrame:
    """Rate each level over the groups in which it has a figure."""
    given = options.composite_weights
    ingredients = [each for each in ingredients if given.get(each.value, 1) > 0]
    if not ingredients:
        return pd.DataFrame(columns=TABLES["composite"])
    tables = [
        each.table.set_index("treatment")
        .reindex(each.shares.mass.index)
        .assign(mass=given.get(each.value, each.shares.mass))
        for each in ingredients
    ]
    parts = pd.concat(tables).rename_axis("treatment").reset_index()
    parts = parts.assign(place=np.arange(len(parts))).dropna(subset="unshrunk")
    summands = Summands.stacked([each.summands for each in ingredients], _by_person(ingredients))
    found = flagged(weighted_means(parts, ["treatment"], summands), options)
    found = found.assign(note=np.where(found["parts"] < len(ingredients), INCOMPLETE, ""))
    found = found.take(natural_order(found["treatment"].tolist()))
    return found[TABLES["composite"]].reset_index(drop=True)


def _by_person(ingredients: Sequence[Ingredient]) -> csr_array:
    """Stack the groups' totals, with one column for each person in any of them."""
    known = [each.shares for each in ingredients]
    column, people = pd.factorize(np.concatenate([np.asarray(x.identities) for x in known]))
    blocks, start = [], 0
    for shares in known:
        assert shares.totals is not None
        own, shape = shares.totals, (shares.totals.shape[0], len(people))
        blocks.append(csr_array((own.data, column[start + own.indices], own.indptr), shape=shape))
        start += own.shape[1]
    return csr_array(vstack(blocks))
