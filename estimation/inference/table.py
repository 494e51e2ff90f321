"""The one place where errors become intervals, q-values, flags and ranks, in one table."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from scipy.stats import false_discovery_control

from manyarms.estimation.data.columns import natural_order
from manyarms.estimation.errors import InputError
from manyarms.estimation.families.sampling import Errors
from manyarms.estimation.numerics.arrays import Floats, Ints, Mask
from manyarms.estimation.options import Options

ALPHA = 0.05  # of the intervals

PREDICTIONS = ["forecast", "other_periods"]
# The columns that are in the units of an effect.
EFFECTS = (
    *("effect", "effect_low", "effect_high", "unshrunk", "lasso", "subset", "bayes"),
    *("ci_low", "ci_high", "regression", *PREDICTIONS),
)
COLUMNS = [
    *("treatment", "n", "effective_n", "effect", "mean_outcome", "unshrunk"),
    *("lasso", "subset", "bayes"),
    *("std_error", "ci_low", "ci_high", "p_value", "q_value", "flag", "rank_low", "rank_high"),
    *("observed", "expected", "excess", "ratio", "imbalance_before", "imbalance_after", "note"),
    *("effect_low", "effect_high", "likely_rank_low", "likely_rank_high"),
    *("hidden_gap", "robustness_value", "regression"),
]


def check_group_names(options: Options, by: Sequence[str]) -> None:
    added = [
        name for name in ("exposure", "trials", "period") if getattr(options, name) is not None
    ]
    if clash := set(by) & {*COLUMNS, *added, *PREDICTIONS * (options.period is not None)}:
        raise InputError('by names "{}", as the results do. Rename that column.', clash.pop())


def inference_columns(
    errors: Errors, options: Options, ranked: bool, tested: Mask | slice = slice(None)
) -> dict[str, np.ndarray]:
    """Only the `tested` estimates count towards the false discovery rate."""
    (low, high), p = errors.interval(ALPHA), errors.p_values()
    q = np.ones(len(p))
    q[tested] = false_discovery_control(p[tested])
    side = np.where(errors.effect > 0, "above", "below")
    columns = {
        "unshrunk": errors.effect,
        "std_error": errors.std_error,
        "ci_low": low,
        "ci_high": high,
        "p_value": p,
        "q_value": q,
        "flag": np.where(
            {"p_value": p, "q_value": q}[options.flag_by] < options.alpha,
            side,
            "not distinguishable",
        ),
    }
    if ranked:
        # If every one of these intervals holds, so does every bound. Rank 1 is the highest.
        low, high = errors.interval(ALPHA / len(p))
        columns["rank_low"] = 1 + len(p) - np.searchsorted(np.sort(low), high, side="right")
        columns["rank_high"] = len(p) - np.searchsorted(np.sort(high), low, side="left")
    return columns


def confine(
    columns: Mapping[str, np.ndarray], low: Floats | float, high: Floats | float
) -> dict[str, np.ndarray]:
    """Clip the columns that hold effects. Zero is always allowed, so the flags still agree."""
    low, high = np.minimum(low, 0), np.maximum(high, 0)
    return {
        name: np.clip(values, low, high) if name in EFFECTS else values
        for name, values in columns.items()
    }


def assemble(
    columns: Mapping[str, object], sort: bool, partial: tuple[Ints, Mapping] | None = None
) -> pd.DataFrame:
    """The columns in their fixed order. Those that do not apply are there, and empty.

    Any that an option has added follow them. `partial` holds columns for only some positions.
    """
    table = pd.DataFrame(columns)
    table = table if partial is None else table.join(pd.DataFrame(partial[1], index=partial[0]))
    table = table.reindex(columns=list(dict.fromkeys([*COLUMNS, *table])))
    table["flag"] = table["flag"].astype("str").fillna("not estimable")
    if sort:
        table = table.take(natural_order(table["treatment"].tolist()))
    return table.reset_index(drop=True)


def join_notes(notes: Sequence[tuple[Mask, str]], first: Sequence[str]) -> list[str]:
    joined = list(first)
    for applies, note in notes:
        for j in np.flatnonzero(applies):
            joined[j] = f"{joined[j]}; {note}" if joined[j] else note
    return joined
