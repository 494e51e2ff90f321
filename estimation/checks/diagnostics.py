"""Diagnostics and warnings that every estimator shares, and the finished result."""

import re
from dataclasses import replace

import numpy as np

from manyarms.estimation.checks.sensitivity import with_sensitivity
from manyarms.estimation.data.levels import Levels
from manyarms.estimation.errors import Caution
from manyarms.estimation.estimators.contract import Effects, Forecast
from manyarms.estimation.estimators.inputs import Part
from manyarms.estimation.inference.audit import Audit
from manyarms.estimation.options import Options
from manyarms.estimation.result import DIAGNOSTICS, Result, warned
from manyarms.estimation.sparse.tuning import tuning_table

DENSE_SHARE, FEWEST_FOR_DENSE = 0.4, 10  # a lasso that keeps more, of so many, found no sparsity
FEWEST_FORECASTS, LEAST_FORECAST = 6, 0.01  # with less of the spread forecast, a slope is noise
UNADJUSTED = "unadjusted"  # the code of its warning
EXPECTED = re.compile(r"expect|predict|^exp(_|$)|^e$", re.IGNORECASE)
# Events over an exposure that is not whole, within this factor of 1, mark it as an expected count.
NEAR_ONE = 2


def finish(part: Part, effects: Effects) -> Result:
    """Turn an estimator's effects into a Result, with its diagnostics and warnings."""
    sample, table = part.sample, effects.table
    has_levels, facts = isinstance(sample.treatment, Levels), {}
    figures = {
        "rows": table["n"].sum() if has_levels else len(sample.outcome),
        "rows_set_aside": sum(sample.set_aside.values()),
        "treatments": len(table),
        "flagged_above": (table["flag"] == "above").sum(),
        "flagged_below": (table["flag"] == "below").sum(),
    }
    warnings = [*effects.warnings, *sample.warnings]
    if effects.fits:
        effects, strongest = with_sensitivity(sample, effects)
        table = effects.table
        figures |= _of_fits(part, effects) | effects.diagnostics
        warnings = [*sample.warnings, *effects.warnings, *_warnings(part, effects, figures)]
        facts = {"outcome": part.family.mean_is, **strongest}
        facts["model"] = _model_name(part)
        facts |= effects.facts | ({"adjusted": "no"} if _is_unadjusted(part) else {})
    if part.regression is not None:
        usual = part.regression.reindex(table["treatment"]).to_numpy()
        table = table.assign(regression=np.where(table["unshrunk"].isna(), np.nan, usual))
    result = Result(
        table=table,
        baseline=float(effects.baseline),
        diagnostics=known_diagnostics(figures),
        method=effects.method,
        tuning=tuning_table(effects.fits),
        set_aside=sample.set_aside,
        warnings=(),
        facts=facts | part.facts | _about(part.options),
        audit=Audit({(): effects.trace}) if effects.trace else None,
    )
    result = replace(result, **effects.tables)
    return warned(result, warnings)


def known_diagnostics(figures: dict[str, float]) -> dict[str, float]:
    """Keep the diagnostics that are finite numbers, in their fixed order."""
    known = {name: float(figures[name]) for name in DIAGNOSTICS if name in figures}
    return {name: value for name, value in known.items() if np.isfinite(value)}


def forecast_slope(forecast: Forecast | None, name: str = "forecast_slope") -> dict[str, float]:
    """Regress what was seen on its forecast, as in Chetty, Friedman and Rockoff (2014)."""
    if forecast is None or len(forecast.seen) < FEWEST_FORECASTS:
        return {}
    predicted, seen, weight = forecast.predicted, forecast.seen, forecast.weight
    if predicted.std() <= LEAST_FORECAST * seen.std():
        return {}
    predicted, seen = (each - np.average(each, weights=weight) for each in (predicted, seen))
    spread = weight @ predicted**2
    slope = float(weight @ (predicted * seen) / spread)
    influence = np.bincount(forecast.unit, weight * predicted * (seen - slope * predicted)) / spread
    return {name: slope, f"{name}_error": float(np.linalg.norm(influence))}


def _model_name(part: Part) -> str:
    """Name the outcome model that was used, as the report and MLflow give it."""
    sample, chosen = part.sample, part.options.outcome_model
    if not isinstance(chosen, str):
        return type(chosen).__name__
    if sample.covariates.empty:
        return "none"
    is_smooth = sample.smooth is not None or (part.options.is_vector and chosen == "boosting")
    return f"{'smooth terms' if is_smooth else 'linear'}{' and trees' if sample.trees else ''}"


def _about(options: Options) -> dict[str, str]:
    """Give the facts that a result needs to describe itself."""
    return {"name": options.outcome, "kind": options.chosen_kind, "scale": options.scale}


def _of_fits(part: Part, effects: Effects) -> dict[str, float]:
    """Compute the diagnostics of the sparse fits.

    The rates are those of the paper's first theorem, and of its appendix on dense effects.
    """
    fits, noise = effects.fits, effects.diagnostics["residual_variance"]
    n, k = len(part.sample.outcome), len(fits["lasso"].effects)
    s, kept = np.count_nonzero(fits["subset"].effects), np.count_nonzero(fits["lasso"].effects)
    figures = {
        "baseline": effects.baseline,
        "cv_risk": fits[effects.method].risk,
        **{f"cv_risk_{name}": fit.risk for name, fit in fits.items()},
        "sparsity_lasso": np.abs(fits["lasso"].effects).sum(),
        "sparsity_subset": s,
        "nonzero_lasso": kept,
        "looks_sparse": k < FEWEST_FOR_DENSE or kept <= DENSE_SHARE * k,
        "oracle_rate": noise * s * np.log(k) / n,
        "dense_rate": noise * k / n,
        "too_few_rows": n < s * np.log(k),
        "effective_n_min": effects.table["effective_n"].min(),
        "effective_n_median": effects.table["effective_n"].median(),
        **forecast_slope(effects.forecast),
    }
    if isinstance(part.sample.treatment, Levels):
        share = part.sample.shares
        figures |= {"too_few_rows": n < k * np.log(k), "share_spread": share.std() / share.mean()}
        figures["subset_exact"] = 1
    return figures


def _is_unadjusted(part: Part) -> bool:
    """Say whether levels are compared with no allowance for case mix.

    An exposure that is an expected count has the adjustment in it already.
    """
    sample, exposure = part.sample, part.options.exposure
    if not isinstance(sample.treatment, Levels) or not sample.covariates.empty:
        return False
    near_one = 1 / NEAR_ONE < sample.mean(sample.outcome) < NEAR_ONE
    is_whole = not np.any(np.mod(sample.precision, 1))
    return exposure is None or not (EXPECTED.search(exposure) or (near_one and not is_whole))


def _warnings(part: Part, effects: Effects, figures: dict[str, float]) -> list[Caution]:
    n, k, warnings = len(part.sample.outcome), len(effects.fits["lasso"].effects), []
    if _is_unadjusted(part):
        text = (
            "These ratings are not adjusted: there are no covariates. Any difference between the "
            "levels' people is counted as an effect, unless a lottery decided who went where."
        )
        warnings.append(Caution(UNADJUSTED, text))
    if not figures["looks_sparse"] and effects.method in ("lasso", "subset"):
        text = (
            f"The effects do not look sparse: the lasso keeps {figures['nonzero_lasso']:,} of "
            f"{k:,}. A zero in the lasso or subset column means too small to detect, not average."
        )
        warnings.append(Caution("not sparse", text))
    if figures["too_few_rows"] and not part.family.may_be_totals:
        size = "k" if isinstance(part.sample.treatment, Levels) else "s"
        text = f"{n:,} rows are too few for {k:,} effects (n < {size} log k). "
        text += "Expect to learn little about any one of them."
        warnings.append(Caution("too few rows", text))
    return warnings
