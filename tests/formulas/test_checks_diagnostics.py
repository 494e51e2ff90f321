"""The diagnostics of a fit and its periods, and the sensitivity analysis, by their definitions."""

from dataclasses import replace

import numpy as np
import pytest
import statsmodels.api as sm
from formula_records import (
    LEVELS,
    VECTOR,
    close,
    codes_of,
    fitted,
    indicators,
    level_records,
    residuals,
    vector_records,
)
from parts import staged
from scipy import stats
from scipy.optimize import minimize_scalar

from manyarms.estimation import estimate
from manyarms.estimation.checks.diagnostics import finish, forecast_slope
from manyarms.estimation.checks.sensitivity import robustness_values
from manyarms.estimation.estimators import estimator_for
from manyarms.estimation.estimators.contract import Forecast
from manyarms.estimation.sparse.tuning import Fit


@pytest.mark.parametrize("make, options", [(level_records, LEVELS), (vector_records, VECTOR)])
def test_the_diagnostics_count_the_table_and_give_the_papers_rates(make, options):
    frame = make(607)
    frame.loc[:6, "y"] = np.nan
    result = estimate(frame, **options, folds=2)
    table, noise = result.table, result.diagnostics["residual_variance"]
    k, s = len(table), np.count_nonzero(table["subset"])
    expected = {
        "rows": 600,
        "rows_set_aside": 7,
        "treatments": k,
        "baseline": result.baseline,
        "flagged_above": sum((table["q_value"] < 0.05) & (table["unshrunk"] > 0)),
        "flagged_below": sum((table["q_value"] < 0.05) & (table["unshrunk"] < 0)),
        "sparsity_lasso": sum(abs(table["lasso"])),
        "sparsity_subset": s,
        "nonzero_lasso": sum(table["lasso"] != 0),
        "subset_exact": 1,
        "oracle_rate": noise * s * np.log(k) / 600,
        "dense_rate": noise * k / 600,
        "too_few_rows": 0,
        "effective_n_min": min(table["effective_n"]),
        "effective_n_median": np.median(table["effective_n"]),
    }
    expected |= {"share_spread": stats.variation(table["n"])} if options is LEVELS else {}
    assert s > 0
    close([result.diagnostics[name] for name in expected], list(expected.values()))


@pytest.mark.parametrize("make, options", [(level_records, LEVELS), (vector_records, VECTOR)])
def test_warnings_for_a_lasso_that_keeps_over_two_fifths_and_for_too_few_rows(make, options):
    part, _, scores = staged(make(100), **options, method="lasso", folds=2)
    effects = estimator_for(part).fit(part, scores)
    for k, kept in ((9, 9), (10, 4), (10, 5), (29, 29), (30, 30), (60, 24), (60, 25)):
        fits = dict.fromkeys(["lasso", "subset"], Fit(1.0 * (np.arange(k) < kept), 0))
        codes = codes_of(finish(part, replace(effects, fits=fits)))
        assert ("not sparse" in codes) == (k >= 10 and kept > 0.4 * k)
        assert ("too few rows" in codes) == ((k if options is LEVELS else kept) * np.log(k) > 100)


@pytest.mark.parametrize("count, size, given", [(6, 0.011, True), (5, 1, False), (6, 0.009, False)])
def test_a_forecast_slope_needs_six_forecasts_that_vary(count, size, given):
    seen = np.arange(count)
    assert bool(forecast_slope(Forecast(size * seen, seen, np.ones(count), seen))) == given


def test_periods_diagnostics_are_combined_and_their_predictions_checked():
    frame = level_records(900, 8)
    frame.loc[frame.index[frame["year"] == 2020][:5], "z"] = np.nan
    result = estimate(frame, **LEVELS, folds=2, period="year")
    each = [estimate(rows, **LEVELS, folds=2).diagnostics for _, rows in frame.groupby("year")]
    alone, figures = (
        {name: np.array([x[name] for x in each]) for name in each[0]},
        result.diagnostics,
    )
    share = alone["rows"] / 900
    expected = {
        "rows": 900,
        "treatments": 8,
        "periods": 3,
        "residual_variance": share @ alone["residual_variance"],
        "forecast_slope_error": np.linalg.norm(share * alone["forecast_slope_error"]),
        "effective_n_min": min(alone["effective_n_min"]),
        "largest_weight": max(alone["largest_weight"]),
        **{name: sum(alone[name]) for name in ("flagged_above", "sparsity_lasso", "nonzero_lasso")},
        **{name: alone[name][-1] for name in ("baseline", "adjustment", "strongest_gap")},
    }
    table = result.table
    design = np.c_[table["other_periods"], indicators(table["period"])]
    groups = {"groups": table["treatment"].astype(int), "use_correction": False}
    line = sm.WLS(table["unshrunk"].to_numpy(), design, table["n"].to_numpy()).fit(
        cov_type="cluster", cov_kwds=groups
    )
    within = residuals(design[:, 1:], table["unshrunk"].to_numpy(), table["n"].to_numpy())
    expected |= {"other_periods_slope": line.params[0], "other_periods_slope_error": line.bse[0]}
    expected["other_periods_correlation"] = np.sqrt(1 - line.ssr / (table["n"] @ within**2))
    close([figures[name] for name in expected], list(expected.values()))
    simes = min(np.sort(alone["joint_p_value"]) * 3 / [1, 2, 3])
    close(np.log(figures["joint_p_value"]), np.log(simes))
    assert result.warnings[0].startswith('Period 2020: Covariate "z" is missing in 5 rows')
    assert "one period" not in codes_of(result)


@pytest.mark.parametrize("t, df", [(1, 50), (-4, 50), (9, 200), (30, 8)])
def test_the_robustness_value_is_the_least_share_with_which_a_confounder_undoes_a_test(t, df):
    def least_t(share):
        def adjusted(of_treatment):
            bias = np.sqrt(share * of_treatment / (1 - of_treatment))
            error = np.sqrt((1 - share) / (1 - of_treatment) / (df - 1))
            return (abs(t) / np.sqrt(df) - bias) / error

        return min(minimize_scalar(adjusted, bounds=(0, share)).fun, adjusted(share))

    (share,) = robustness_values(np.array([t]), df)
    if t == 1:
        assert share == 0
    elif t == 30:  # beyond 1 / critical, the worst confounder explains less of the treatment
        critical = stats.t.isf(0.025, df - 1) ** 2 / (df - 1)
        close(1 - share, (1 + critical) / (1 + t**2 / df))
    else:
        close(least_t(share), stats.t.isf(0.025, df - 1), 1e-6)


@pytest.mark.parametrize("boost, strongest", [(0, "x"), (12, "code")])
def test_the_strongest_covariate_is_the_one_that_moved_the_levels_most(boost, strongest):
    frame = level_records()
    frame["y"] += boost * np.sin(frame["site"])
    _, _, scores, result = fitted(frame, **LEVELS | {"covariates": ["x", "z", "code"], "folds": 2})
    design, prognosis = (
        np.c_[frame[["x", "z"]], indicators(frame["site"])],
        scores.influence.model.prognosis,
    )
    slopes, table = np.linalg.lstsq(design, prognosis)[0], result.table
    own = design[:, 0] * slopes[0] if strongest == "x" else design[:, 2:] @ slopes[2:]
    moved = frame.assign(own=own, all=prognosis).groupby("level")[["own", "all"]].mean().std()
    assert result.facts["strongest"] == strongest
    close(result.diagnostics["strongest_gap"], moved["own"] / moved["all"], 1e-6)
    distance = np.abs(np.clip(0, table["ci_low"], table["ci_high"]))
    close(table["hidden_gap"], distance / result.diagnostics["adjustment"])


def test_a_vectors_strongest_covariate_has_the_largest_partial_r_squared():
    frame = vector_records()
    _, _, scores, result = fitted(frame, **VECTOR, folds=2, sample_weight="weight")
    values, weight = (
        np.c_[frame["y"] - scores.piloted, frame[VECTOR["treatment"]]],
        frame["weight"].to_numpy(),
    )
    full, without = (weight @ residuals(frame[x], values, weight) ** 2 for x in (["x", "z"], ["z"]))
    shares, table = 1 - full / without, result.table
    assert result.facts["strongest"] == "x"
    close(
        [result.diagnostics[f"strongest_{x}_share"] for x in ("outcome", "treatment")],
        [shares[0], max(shares[1:])],
    )
    close(
        table["robustness_value"],
        robustness_values(table["unshrunk"] / table["std_error"], 600 - 8),
    )


def test_a_period_that_cannot_be_fitted_keeps_its_levels_and_their_rows():
    frame = level_records(200, 4).assign(year=2021)
    frame.loc[[0, 198, 199], "year"] = 2020
    result = estimate(frame, **LEVELS, folds=2, period="year")
    lost = result.table[result.table["note"] == "its period cannot be fitted"]
    assert lost[["treatment", "n"]].to_numpy().tolist() == [["0", 1], ["3", 2]]
    assert codes_of(result) == ["period not fitted", "one period"]
