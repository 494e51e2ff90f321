"""The evidence that a committee asks for: whether the ratings follow whom the levels serve.

None of it is a test. Good schools may truly draw better-off pupils, and the ratings then rightly
follow poverty. It shows how far they do, so that a reader can judge.
"""

from dataclasses import replace

import numpy as np
import pandas as pd

from manyarms.estimation.estimators.levels.shares import LevelShares
from manyarms.estimation.inference.table import TABLES
from manyarms.estimation.numerics.arrays import Floats, divide
from manyarms.estimation.result import Result, stacked

QUARTILES = 4  # of the levels
FEWEST_LEVELS = 8  # two in each quartile


def with_fairness(result: Result, means: pd.DataFrame, shares: LevelShares) -> Result:
    """Add the tables `fairness` and `calibration`, and the diagnostics that sum them up."""
    fairness = fairness_table(result.table, means)
    calibration = shares.calibration.reindex(columns=TABLES["calibration"])
    figures = {
        "variance_explained": shares.variance_explained,
        "covariate_correlation": max(fairness["correlation"], key=abs, default=np.nan),
        "decile_residual": max(calibration["residual"], key=abs, default=np.nan),
    }
    diagnostics = result.diagnostics | {x: float(y) for x, y in figures.items() if np.isfinite(y)}
    return replace(result, fairness=fairness, calibration=calibration, diagnostics=diagnostics)


def fairness_table(table: pd.DataFrame, means: pd.DataFrame) -> pd.DataFrame:
    """Set one fit's effects and flags beside each covariate's `means` in its levels."""
    rated = table.dropna(subset="effect")
    effect, flag = rated["effect"].to_numpy(float), rated["flag"].to_numpy()
    rows = []
    for name, mean in means.reindex(rated["treatment"]).items():
        rows += _by_quartile(name, mean.to_numpy(), effect, flag)
    return pd.DataFrame(rows, columns=TABLES["fairness"])


def with_fairness_recounted(result: Result) -> Result:
    """Make the table `fairness` again, after some of a group's levels were changed or withheld."""
    if result.audit is None:
        return result
    table, tables = result.table, {}
    for key, trace in result.audit.traces.items():
        tables[key] = fairness_table(
            table[table["period"] == key[0]] if key else table, trace.means
        )
    return replace(result, fairness=stacked(tables, ["period"] if "period" in table else []))


def _by_quartile(name: object, mean: Floats, effect: Floats, flag: np.ndarray) -> list[tuple]:
    """Count the flags in each quarter of the levels by their mean.

    Levels that tie stay together.
    """
    known = ~np.isnan(mean)
    mean, effect, flag = mean[known].astype(np.float32), effect[known], flag[known]
    if len(mean) < FEWEST_LEVELS or not np.ptp(mean):
        return []
    quartile = np.searchsorted(np.quantile(mean, np.arange(1, QUARTILES) / QUARTILES), mean)
    counts = [
        np.bincount(quartile[own], minlength=QUARTILES)
        for own in (..., flag == "above", flag == "below")
    ]
    correlation = _correlation(mean.astype(float), effect)
    return [(name, correlation, j + 1, *each) for j, each in enumerate(zip(*counts, strict=True))]


def _correlation(these: Floats, those: Floats) -> float:
    these, those = these - these.mean(), those - those.mean()
    return float(divide(these @ those, np.sqrt((these @ these) * (those @ those))))
