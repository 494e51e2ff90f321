"""Round figures to the digits that their errors support.

Further digits say nothing of a level, and much of its people. At full precision, 12 times one
year's mean less 11 times the next year's mean prior score is the score of the pupil who left.
"""

from dataclasses import replace

import numpy as np
import pandas as pd

from manyarms.estimation.inference.table import EFFECTS
from manyarms.estimation.numerics.arrays import Floats
from manyarms.estimation.result import Result

DIGITS = 3  # of a figure that has no error of its own
MEANS = ("mean_outcome", "observed", "expected", "excess")
COUNTS = ("rows", "rows_set_aside", "treatments", "periods", "flagged_above", "flagged_below")


def supported_places(error: Floats | float) -> Floats:
    """Give the decimal place whose unit lies between a twentieth and a half of the error."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return -np.floor(np.log10(np.where(np.greater(error, 0), error, np.nan) / 2))


def to_error(values: Floats, error: Floats) -> Floats:
    """Round each value to what its error supports, or to three digits if it has none."""
    scale = 10.0 ** supported_places(error)
    return np.where(np.isfinite(scale), np.round(values * scale) / scale, to_digits(values))


def to_digits(values: Floats) -> Floats:
    """Round each value to three significant digits."""
    return np.array([float(f"{value:.{DIGITS}g}") for value in values])


def rounded_table(table: pd.DataFrame, is_ratio: bool) -> pd.DataFrame:
    """Round a table of estimates. If `is_ratio`, its errors are those of logarithms."""
    known = table.reindex(columns=["std_error", "observed"]).to_numpy(float)
    error, rounded = known[:, 0], {}
    of_means = error * np.abs(known[:, 1]) if is_ratio else error
    for name, column in table.select_dtypes("float").items():
        values = column.to_numpy()
        if name in EFFECTS or name in MEANS:
            rounded[name] = to_error(values, error if name in EFFECTS else of_means)
        elif np.any(values % 1 > 0):
            rounded[name] = to_digits(values)
    return table.assign(**rounded)


def with_rounded_diagnostics(result: Result) -> Result:
    """Keep a fit's sums and extremes from giving away a level that was fitted and is withheld."""
    figures = pd.Series(result.diagnostics).drop("largest_weight", errors="ignore")
    sizes = result.table["effective_n"]
    figures.update({"effective_n_min": sizes.min(), "effective_n_median": sizes.median()})
    figures = figures.where(figures.index.isin(COUNTS), to_digits(figures.to_numpy()))
    curves = {name: to_digits(result.tuning[name].to_numpy(float)) for name in ("sparsity", "risk")}
    return replace(result, diagnostics=figures.to_dict(), tuning=result.tuning.assign(**curves))
