"""One result from the periods' own, and the check that each is predicted by the others."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.stats import false_discovery_control

from manyarms.estimation.checks.diagnostics import (
    FEWEST_FORECASTS,
    forecast_slope,
    known_diagnostics,
)
from manyarms.estimation.data.parts import Timeline
from manyarms.estimation.errors import Caution, said_once
from manyarms.estimation.estimators.contract import Forecast
from manyarms.estimation.inference.audit import Audit
from manyarms.estimation.inference.table import PREDICTIONS, TABLES, assemble
from manyarms.estimation.result import Result, stacked, warned

ONE_PERIOD = "One period cannot show how much of an effect lasts, so there is no forecast."
OF_LATEST = (
    "covariate_correlation",
    "decile_residual",
    "baseline",
    "adjustment",
    "strongest_gap",
    "usual_spread",
)
# How the periods' diagnostics combine. The others are averaged by rows.
COMBINED = {
    **dict.fromkeys(("flagged_above", "flagged_below", "sparsity_lasso"), "sum"),
    **dict.fromkeys(("sparsity_subset", "nonzero_lasso"), "sum"),
    **dict.fromkeys(("effective_n_min", "looks_sparse"), "min"),
    **dict.fromkeys(("largest_weight", "too_few_rows"), "max"),
}


def with_shrunken(result: Result, columns: pd.DataFrame) -> Result:
    """Put shrunken `columns`, indexed by label, into the rows of the levels that have a figure."""
    table = result.table
    known = columns.reindex(table["treatment"]).set_axis(table.index)
    return replace(result, table=table.assign(**known.mask(table["unshrunk"].isna(), axis=0)))


def over_periods(
    timeline: Timeline,
    results: Mapping[str, Result],
    failed: Mapping[str, str],
    shape: dict[str, float],
) -> Result:
    """Stack the periods' results, which come in order, and add the checks over time."""
    tables, warnings = [], []
    fitted = [result for result in results.values() if np.isfinite(result.baseline)]
    if len(fitted) == 1:
        warnings.append(Caution("one period", ONE_PERIOD))
    for label, sizes in timeline.sizes.items():
        if label in failed:
            text = f"Period {label} cannot be fitted. {failed[label]}"
            warnings.append(Caution("period not fitted", text, label))
            columns = {"treatment": sizes.index[sizes > 0], "n": sizes[sizes > 0].to_numpy()}
            table = assemble(columns | {"note": "its period cannot be fitted"}, sort=True)
        else:
            table = results[label].table
        table = table.reindex(columns=list(dict.fromkeys(["period", *table, *PREDICTIONS])))
        tables.append(table.assign(period=label))
    table = pd.concat(tables, ignore_index=True)
    latest = (fitted or list(results.values()))[-1]
    figures = shape | _combined(list(results.values())) | _prediction_check(table)
    figures |= {
        "rows": table["n"].sum(),
        "rows_set_aside": sum(timeline.set_aside.values()),
        "treatments": table["treatment"].nunique(),
        "periods": len(timeline.time),
        "period_correlation": _period_correlation(table),
        **{name: x for name, x in latest.diagnostics.items() if name in OF_LATEST},
    }
    diagnostics = known_diagnostics(figures)
    audits = {label: each.audit for label, each in results.items() if each.audit}
    traces = {
        (x, *key): trace for x, audit in audits.items() for key, trace in audit.traces.items()
    }
    result = replace(latest, table=table, diagnostics=diagnostics, set_aside=timeline.set_aside)
    tables_by_period = {
        name: stacked({(label,): getattr(x, name) for label, x in results.items()}, ["period"])
        for name in TABLES
    }
    result = replace(result, audit=Audit(traces) if traces else None, **tables_by_period)
    return warned(
        result, [*warnings, *said_once({k: x.cautions for k, x in results.items()}, "Period")]
    )


def _combined(results: list[Result]) -> dict[str, float]:
    figures = pd.DataFrame([result.diagnostics for result in results])
    rows = figures.notna().mul(figures["rows"], axis=0)
    combined = dict((figures * rows).sum() / rows.sum())
    combined |= {name: figures[name].agg(how) for name, how in COMBINED.items() if name in figures}
    if "joint_p_value" in figures:  # Simes's (1986) test, which holds though periods share people
        combined["joint_p_value"] = false_discovery_control(
            figures["joint_p_value"].dropna().to_numpy()
        ).min()
    if "forecast_slope_error" in figures:
        errors = (figures * rows)["forecast_slope_error"].dropna()
        combined["forecast_slope_error"] = np.linalg.norm(errors) / rows["forecast_slope"].sum()
    return combined


def _prediction_check(table: pd.DataFrame) -> dict[str, float]:
    """Regress each period's unshrunk effects on what the other periods predict."""
    known = table.dropna(subset=["other_periods", "unshrunk"])
    pair, weight = known[["other_periods", "unshrunk"]], known["n"]
    totals = pair.mul(weight, axis=0).groupby(known["period"]).transform("sum")
    means = totals.div(weight.groupby(known["period"]).transform("sum"), axis=0)
    predicted, seen = (pair - means).T.to_numpy()
    forecast = Forecast(
        predicted, seen, weight.to_numpy(float), pd.factorize(known["treatment"])[0]
    )
    if found := forecast_slope(forecast, "other_periods_slope"):
        spread = np.cov(predicted, seen, aweights=weight)
        found["other_periods_correlation"] = spread[0, 1] / np.sqrt(spread[0, 0] * spread[1, 1])
    return found


def _period_correlation(table: pd.DataFrame) -> float:
    """Correlate each level's `unshrunk` with its own in the period before."""
    wide = table.pivot(index="treatment", columns="period", values="unshrunk")
    wide = wide[table["period"].unique()].to_numpy(float)
    pairs = pd.DataFrame({"before": wide[:, :-1].ravel(), "after": wide[:, 1:].ravel()})
    return float(pairs.corr(min_periods=FEWEST_FORECASTS).iloc[0, 1])
