"""Stage 4 with periods: one table, with a row for each level and period."""

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import asdict

import numpy as np
import pandas as pd

from manyarms.estimation.data.folds import Folds
from manyarms.estimation.data.sample import Sample
from manyarms.estimation.errors import InputError
from manyarms.estimation.inference.diagnostics import forecast_slope
from manyarms.estimation.inference.table import assemble, q_values
from manyarms.estimation.levels import uncompared
from manyarms.estimation.levels.effects import LevelFit
from manyarms.estimation.levels.scores import LevelScores
from manyarms.estimation.options import Options
from manyarms.estimation.periods.linking import Linked, link
from manyarms.estimation.periods.panel import Panel, Period, every_period_failed
from manyarms.estimation.result import DIAGNOSTICS, Result

PREDICTIONS = ["forecast", "other_periods"]
SHAPE = ["share_lasting", "share_drifting", "share_passing", "drift_persistence"]
ONE_PERIOD = "One period cannot show how much of an effect lasts, so there is no forecast."
OF_LATEST = ("baseline", "adjustment", "strongest_gap", "usual_spread")
# How the periods' diagnostics combine. The others are averaged by rows.
COMBINED = {
    **dict.fromkeys(("flagged_above", "flagged_below", "sparsity_lasso"), "sum"),
    **dict.fromkeys(("sparsity_subset", "nonzero_lasso"), "sum"),
    **dict.fromkeys(("effective_n_min", "looks_sparse"), "min"),
    **dict.fromkeys(("largest_weight", "too_few_rows"), "max"),
}


def fit(
    panel: Panel,
    folds: Sequence[Folds | None],
    scores: Sequence[LevelScores | None],
    options: Options,
) -> Result:
    each = [
        _fit_period(*parts, options) for parts in zip(panel.periods, folds, scores, strict=True)
    ]
    if all(isinstance(one, InputError) for one in each):
        raise every_period_failed(panel.periods[0].label, each[0])
    fits = {t: one for t, one in enumerate(each) if isinstance(one, LevelFit)}
    linked: dict[int, Linked] = {}
    diagnostics, warnings = {}, [*panel.warnings, *[ONE_PERIOD] * (len(fits) == 1)]
    if len(fits) > 1:
        clusters = [panel.periods[t].cluster for t in fits]
        found, shape = link(list(fits.values()), panel.time[list(fits)], clusters)
        linked = dict(zip(fits, found, strict=True))
        diagnostics = dict(zip(SHAPE, asdict(shape).values(), strict=True))

    results, tables = {}, []
    for t, (period, one) in enumerate(zip(panel.periods, each, strict=True)):
        if isinstance(one, InputError):
            warnings.append(f"Period {period.label} cannot be fitted. {one.redacted}")
            columns = {"treatment": period.sizes.index, "n": period.sizes.to_numpy()}
            table = assemble(columns | {"note": "its period cannot be fitted"}, sort=True)
        else:
            results[period.label] = one if isinstance(one, Result) else _result(one, linked.get(t))
            table = results[period.label].table
        table = table.reindex(columns=list(dict.fromkeys(["period", *table, *PREDICTIONS])))
        tables.append(table.assign(period=period.label))
    table = pd.concat(tables, ignore_index=True)
    latest = max(reversed(results.values()), key=lambda result: np.isfinite(result.baseline))
    diagnostics |= _combined(list(results.values())) | _prediction_check(table)
    diagnostics |= {
        "rows": table["n"].sum(),
        "rows_set_aside": sum(panel.set_aside.values()),
        "treatments": table["treatment"].nunique(),
        "periods": len(panel.periods),
        **{name: x for name, x in latest.diagnostics.items() if name in OF_LATEST},
    }
    known = {name: float(diagnostics[name]) for name in DIAGNOSTICS if name in diagnostics}
    return Result(
        table=table,
        baseline=latest.baseline,
        diagnostics={name: value for name, value in known.items() if np.isfinite(value)},
        method=latest.method,
        tuning=latest.tuning,
        set_aside=panel.set_aside,
        warnings=(*warnings, *_warnings(results)),
        facts=latest.facts,
    )


def _fit_period(
    period: Period, folds: Folds | None, scores: LevelScores | None, options: Options
) -> LevelFit | Result | InputError:
    if not isinstance(period.sample, Sample):
        return period.sample
    assert folds is not None
    if scores is None:
        return uncompared.fit(period.sample, folds, None, options)
    try:
        return LevelFit(period.sample, folds, scores, options)
    except InputError as error:  # such as a baseline level that skips this period
        return error


def _result(fit: LevelFit, linked: Linked | None) -> Result:
    if linked is None:
        return fit.result()
    forecast, others = (fit.effects_of(each) for each in (linked.forecast, linked.from_others))
    others = np.where(linked.has_others, others, np.nan)
    return fit.result(linked.posterior, dict(zip(PREDICTIONS, (forecast, others), strict=True)))


def _combined(results: list[Result]) -> dict[str, float]:
    figures = pd.DataFrame([result.diagnostics for result in results])
    rows = figures.notna().mul(figures["rows"], axis=0)
    combined = dict((figures * rows).sum() / rows.sum())
    combined |= {name: figures[name].agg(how) for name, how in COMBINED.items() if name in figures}
    if "joint_p_value" in figures:  # Simes's test, which holds though periods share people
        combined["joint_p_value"] = q_values(figures["joint_p_value"].dropna().to_numpy()).min()
    if "forecast_slope_error" in figures:
        errors = (figures * rows)["forecast_slope_error"].dropna()
        combined["forecast_slope_error"] = np.linalg.norm(errors) / rows["forecast_slope"].sum()
    return combined


def _prediction_check(table: pd.DataFrame) -> dict[str, float]:
    """Regress each period's unshrunk effects on what the other periods predict."""
    known = table.dropna(subset=["other_periods", "unshrunk"])
    pair, weight = known[["other_periods", "unshrunk"]], known["n"]
    totals = pair.mul(weight, axis=0).groupby(known["period"]).transform("sum")
    predicted, seen = (
        pair - totals.div(weight.groupby(known["period"]).transform("sum"), axis=0)
    ).T.to_numpy()
    level = pd.factorize(known["treatment"])[0]
    if not (found := forecast_slope(predicted, seen, weight.to_numpy(float), level)):
        return {}
    spread = np.cov(predicted, seen, aweights=weight)
    return {
        "other_periods_slope": found["forecast_slope"],
        "other_periods_slope_error": found["forecast_slope_error"],
        "other_periods_correlation": spread[0, 1] / np.sqrt(spread[0, 0] * spread[1, 1]),
    }


def _warnings(results: dict[str, Result]) -> list[str]:
    """A warning that recurs with other figures is given once, for its latest period."""
    alike = defaultdict(list)
    for label, result in results.items():
        for warning in result.warnings:
            alike[re.sub(r'"[^"]*"|[\d,.]+', lambda m: m[0] * (m[0][0] == '"'), warning)].append(
                (label, warning)
            )
    told = []
    for *earlier, (label, warning) in alike.values():
        if len(earlier) + 1 == len(results) and all(each == warning for _, each in earlier):
            told.append(warning)
        else:
            likewise = f" (likewise {', '.join(each for each, _ in earlier)})" * bool(earlier)
            told.append(f"Period {label}{likewise}: {warning}")
    return told
