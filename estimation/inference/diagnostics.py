"""Diagnostics and warnings that levels and vectors share, and the finished result."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from manyarms.estimation.arrays import Floats
from manyarms.estimation.data.levels import Levels
from manyarms.estimation.data.sample import Sample
from manyarms.estimation.models.links import Logit
from manyarms.estimation.result import DIAGNOSTICS, Result
from manyarms.estimation.sparse.tuning import Fit, tuning_table

DENSE_SHARE = 0.4


def finish(
    sample: Sample,
    table: pd.DataFrame,
    baseline: float,
    fits: dict[str, Fit],
    method: str,
    diagnostics: dict[str, float],
    warnings: Sequence[str] = (),
    facts: Mapping[str, str] | None = None,
) -> Result:
    n, k = len(sample.outcome), len(fits["lasso"].effects)
    s, kept = np.count_nonzero(fits["subset"].effects), np.count_nonzero(fits["lasso"].effects)
    noise = diagnostics["residual_variance"]
    has_levels = isinstance(sample.treatment, Levels)
    too_few = n < (k if has_levels else s) * np.log(k)
    dense = k >= 10 and kept > DENSE_SHARE * k
    figures = {
        **_counts(sample, table),
        "baseline": baseline,
        "cv_risk": fits[method].risk,
        **{f"cv_risk_{name}": fit.risk for name, fit in fits.items()},
        "sparsity_lasso": np.abs(fits["lasso"].effects).sum(),
        "sparsity_subset": s,
        "nonzero_lasso": kept,
        "looks_sparse": not dense,
        "oracle_rate": noise * s * np.log(k) / n,
        "dense_rate": noise * k / n,
        "too_few_rows": too_few,
        "effective_n_min": table["effective_n"].min(),
        "effective_n_median": table["effective_n"].median(),
        **diagnostics,
    }
    notes = [*sample.warnings, *warnings]
    if dense and method in ("lasso", "subset"):
        notes.append(
            f"The effects do not look sparse: the lasso keeps {kept:,} of {k:,}. A zero in the "
            "lasso or subset column means too small to detect, not average."
        )
    if too_few and not sample.outcome_type.may_be_totals:
        notes.append(
            f"{n:,} rows are too few for {k:,} effects (n < {'k' if has_levels else 's'} log k). "
            "Expect to learn little about any one of them."
        )
    is_probability = isinstance(sample.outcome_type.link, Logit)
    known = {name: float(figures[name]) for name in DIAGNOSTICS if name in figures}
    return Result(
        table=table,
        baseline=float(baseline),
        diagnostics={name: value for name, value in known.items() if np.isfinite(value)},
        method=method,
        tuning=tuning_table(fits),
        set_aside=sample.set_aside,
        warnings=tuple(notes),
        facts={"outcome": "probability" if is_probability else "number", **(facts or {})},
    )


def nothing_estimable(sample: Sample, table: pd.DataFrame, warnings: Sequence[str]) -> Result:
    return Result(
        table=table,
        baseline=np.nan,
        diagnostics={name: float(count) for name, count in _counts(sample, table).items()},
        method="none",
        tuning=tuning_table({}),
        set_aside=sample.set_aside,
        warnings=(*warnings, *sample.warnings),
    )


def _counts(sample: Sample, table: pd.DataFrame) -> dict[str, float]:
    has_levels = isinstance(sample.treatment, Levels)
    return {
        "rows": table["n"].sum() if has_levels else len(sample.outcome),
        "rows_set_aside": sum(sample.set_aside.values()),
        "treatments": len(table),
        "flagged_above": (table["flag"] == "above").sum(),
        "flagged_below": (table["flag"] == "below").sum(),
    }


def forecast_slope(
    forecast: Floats, seen: Floats, weight: Floats, unit: np.ndarray
) -> dict[str, float]:
    """Weighted regression of what was seen on its forecast, with errors clustered by `unit`."""
    if len(forecast) < 6 or forecast.std() <= 0.01 * seen.std():
        return {}  # next to nothing was forecast, so a slope would be noise
    forecast = forecast - np.average(forecast, weights=weight)
    seen = seen - np.average(seen, weights=weight)
    spread = weight @ forecast**2
    slope = float(weight @ (forecast * seen) / spread)
    influence = np.bincount(unit, weight * forecast * (seen - slope * forecast)) / spread
    return {"forecast_slope": slope, "forecast_slope_error": float(np.linalg.norm(influence))}


def reliability(effect: Floats, variance: Floats, weight: Floats) -> dict[str, float]:
    spread = np.average((effect - np.average(effect, weights=weight)) ** 2, weights=weight)
    noise = np.average(variance, weights=weight)
    return {"reliability": float(1 - noise / spread) if spread > noise else 0.0}
