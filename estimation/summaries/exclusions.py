"""Who was counted: each level's rows that were set aside, and the levels that have no others."""

from dataclasses import replace

import numpy as np
import pandas as pd

from manyarms.estimation.inference.table import sorted_levels
from manyarms.estimation.result import Result

NO_ROWS = "none of its rows could be used"


def with_exclusions(result: Result, exclusions: pd.DataFrame) -> Result:
    """Add `n_set_aside`, from the rows that each level lost in each period, by reason."""
    table = result.table
    keys = list(table.loc[:, :"treatment"])
    lost = exclusions.groupby(keys)["rows"].sum().rename("n_set_aside")
    own = pd.MultiIndex.from_frame(table[keys]) if len(keys) > 1 else pd.Index(table["treatment"])
    table = table.assign(n_set_aside=lost.reindex(own, fill_value=0).to_numpy(np.int64))
    if len(absent := lost[~lost.index.isin(own)]):
        absent = absent.reset_index().assign(n=0, flag="not estimable", note=NO_ROWS)
        table = sorted_levels(pd.concat([table, absent], ignore_index=True))
    diagnostics = result.diagnostics | {"treatments": float(table["treatment"].nunique())}
    return replace(result, table=table, exclusions=exclusions, diagnostics=diagnostics)
