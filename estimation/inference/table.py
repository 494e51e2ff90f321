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
    *("ci_low", "ci_high", "regression", *PREDICTIONS, "gap", "gap_low", "gap_high"),
)
USUAL = ["n", "effect", "unshrunk", "std_error", "ci_low", "ci_high", "p_value", "q_value", "flag"]
# The tables beside the main one, with their columns after those of any group and period.
TABLES = {
    "subgroups": ["treatment", "column", "value", *USUAL, "gap", "gap_low", "gap_high"],
    "composite": ["treatment", *USUAL, "note"],
    "parents": ["parent", "levels", *USUAL],
    "interactions": ["first", "second", "n", "effect", "ci_low", "ci_high", "p_value"],
    "dose_response": ["treatment", "dose", "effect", "ci_low", "ci_high", "p_value"],
    "fairness": ["covariate", "correlation", "quartile", "levels", "above", "below"],
    "calibration": ["decile", "n", "expected", "observed", "residual"],
    "exclusions": ["treatment", "reason", "rows"],
}
COLUMNS = [
    *("treatment", "n", "effective_n", "effect", "mean_outcome", "unshrunk"),
    *("lasso", "subset", "bayes"),
    *("std_error", "ci_low", "ci_high", "p_value", "q_value", "flag", "rank_low", "rank_high"),
    *("observed", "expected", "excess", "ratio", "imbalance_before", "imbalance_after", "note"),
    *("effect_low", "effect_high", "likely_rank_low", "likely_rank_high"),
    *("hidden_gap", "robustness_value", "regression"),
]


def check_group_names(options: Options, by: Sequence[str]) -> None:
    """Refuse a column of `by` that has the name of a column of the results."""
    added = [
        name for name in ("exposure", "trials", "period") if getattr(options, name) is not None
    ]
    taken = {*COLUMNS, *added, "n_set_aside", *(PREDICTIONS if options.period else ())}
    taken |= {"band", "band_probability"} if options.bands else set()
    if clash := set(by) & taken:
        raise InputError('by names "{}", as the results do. Rename that column.', clash.pop())


def inference_columns(
    errors: Errors,
    options: Options,
    tested: Mask | slice = slice(None),
    ranked: Mask | slice | None = None,
) -> dict[str, np.ndarray]:
    """Turn estimates and their errors into the columns of intervals, flags and ranks.

    The `tested` estimates set the cut-off of the false discovery rate, which any others are then
    held to. Ranks are among the `ranked` ones.
    """
    (low, high), p = errors.interval(ALPHA), errors.p_values()
    q = q_values(p, tested)
    columns = {
        "unshrunk": errors.effect,
        "std_error": errors.std_error,
        "ci_low": low,
        "ci_high": high,
        "p_value": p,
        "q_value": q,
        "flag": _flags(errors.effect, {"p_value": p, "q_value": q}[options.flag_by], options),
    }
    if ranked is not None:
        # If every one of these intervals holds, so does every bound. Rank 1 is the highest.
        count = len(p[ranked])
        low, high = errors.interval(ALPHA / count)
        columns["rank_low"] = 1 + count - np.searchsorted(np.sort(low[ranked]), high, side="right")
        columns["rank_high"] = count - np.searchsorted(np.sort(high[ranked]), low, side="left")
    return columns


def q_values(p: Floats, tested: Mask | slice) -> Floats:
    """Give the q-values of Benjamini and Hochberg (1995) among the `tested` p-values.

    Any other p-value gets the least rate at which the tested ones' cut-off would lie above it.
    """
    known = np.sort(p[tested])
    if not len(known):
        return np.ones(len(p))
    adjusted = np.append(false_discovery_control(known), 1.0)
    rank = np.maximum(np.searchsorted(known, p, side="right"), 1)
    return np.minimum(adjusted[np.searchsorted(known, p)], p * len(known) / rank)


def flagged(table: pd.DataFrame, options: Options) -> pd.DataFrame:
    """Add `q_value` and `flag` to a table of `unshrunk` and `p_value`, all of whose rows count."""
    tested = table["p_value"].notna() & (table["std_error"] > 0)
    q = pd.Series(1.0, table.index).where(table["p_value"].notna())
    q[tested] = false_discovery_control(table["p_value"][tested].to_numpy(float))
    return with_flags(table.assign(q_value=q), options)


def with_flags(table: pd.DataFrame, options: Options) -> pd.DataFrame:
    """Set each row's `flag` from its `unshrunk`, and from its p-value or q-value."""
    flag = _flags(
        table["unshrunk"].to_numpy(float), table[options.flag_by].to_numpy(float), options
    )
    return table.assign(flag=np.where(table["p_value"].isna(), "not estimable", flag))


def _flags(effect: Floats, chance: Floats, options: Options) -> np.ndarray:
    side = np.where(effect > 0, "above", "below")
    return np.where(chance < options.alpha, side, "not distinguishable")


def confine(
    columns: Mapping[str, np.ndarray], low: Floats | float, high: Floats | float
) -> dict[str, np.ndarray]:
    """Clip the columns that hold effects to the least and greatest that the outcome allows.

    Zero is always allowed, so the flags still agree.
    """
    low, high = np.minimum(low, 0), np.maximum(high, 0)
    return {
        name: np.clip(values, low, high) if name in EFFECTS else values
        for name, values in columns.items()
    }


def assemble(
    columns: Mapping[str, object], sort: bool, partial: tuple[Ints, Mapping] | None = None
) -> pd.DataFrame:
    """Make the table, with its columns in their fixed order. Those that do not apply are empty.

    Any that an option has added follow them. `partial` holds columns for only some positions.
    """
    table = pd.DataFrame(columns)
    table = table if partial is None else table.join(pd.DataFrame(partial[1], index=partial[0]))
    table = table.reindex(columns=list(dict.fromkeys([*COLUMNS, *table])))
    table["flag"] = table["flag"].astype("str").fillna("not estimable")
    if sort:
        table = table.take(natural_order(table["treatment"].tolist()))
    return table.reset_index(drop=True)


def sorted_levels(table: pd.DataFrame) -> pd.DataFrame:
    """Sort a table by label, within any periods, which keep the order that they first come in."""
    ordered = table.take(natural_order(table["treatment"].tolist()))
    if "period" in table.loc[:, :"treatment"]:
        place = pd.Index(table["period"].unique()).get_indexer(ordered["period"])
        ordered = ordered.take(np.argsort(place, kind="stable"))
    return ordered.reset_index(drop=True)


def join_notes(notes: Sequence[tuple[Mask, str]], first: Sequence[str]) -> list[str]:
    """Add each note to the rows that it applies to, after any `first` note that they have."""
    joined = list(first)
    for applies, note in notes:
        for j in np.flatnonzero(applies):
            joined[j] = f"{joined[j]}; {note}" if joined[j] else note
    return joined
