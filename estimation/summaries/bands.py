"""Sort levels into the categories that a statute names, with the chance that each belongs there.

A level's true effect is taken as a split normal round its posterior mean, whose halves reach
`effect_low` and `effect_high`. A band of percentiles lies between the effects under which so many
of all the levels' true effects are expected to fall.
"""

import numpy as np
import pandas as pd
from scipy.optimize import brentq
from scipy.special import ndtr

from manyarms.estimation.inference.sums import NORMAL
from manyarms.estimation.numerics.arrays import Floats, divide
from manyarms.estimation.option_fields import Bands


def with_bands(table: pd.DataFrame, bands: Bands) -> pd.DataFrame:
    """Add `band` and `band_probability` to the table of one fit.

    A cut belongs to the band above.
    """
    rated = table.dropna(subset=["effect", "bayes", "std_error"])
    mean, low, high = rated[["bayes", "effect_low", "effect_high"]].to_numpy(float).T

    def below(value: Floats | float) -> Floats:
        """Give each level's chance that its true effect is under the value."""
        spread = np.where(value < mean, mean - low, high - mean) / NORMAL
        return ndtr((value - mean) / np.maximum(spread, 1e-12 * np.abs(mean).max() or 1e-300))

    edges: list[Floats | float] = list(bands.cuts)
    measure = rated["effect"].to_numpy(float)
    if bands.on == "index":
        error = rated["std_error"].to_numpy(float)
        measure, edges = divide(rated["unshrunk"], error), [cut * error for cut in bands.cuts]
    elif bands.on == "percentile" and len(rated):
        measure = 100 * (rated["effect"].rank().to_numpy() - 0.5) / len(rated)
        reach = 10 * max(np.abs(low).max(), np.abs(high).max()) or 1
        edges = [
            brentq(lambda x, cut=cut: 100 * below(x).mean() - cut, -reach, reach, xtol=1e-9 * reach)
            for cut in bands.cuts
        ]
    band, place = np.searchsorted(bands.cuts, measure, side="right"), np.arange(len(rated))
    under = (
        np.array([0 * mean, *map(below, edges), 0 * mean + 1]) if len(rated) else np.empty((1, 0))
    )
    return table.assign(
        band=pd.Series(np.take(bands.labels, band), rated.index, "str"),
        band_probability=pd.Series(under[band + 1, place] - under[band, place], rated.index),
    )
