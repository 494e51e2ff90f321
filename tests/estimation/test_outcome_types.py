"""Counts, trials, survival and ratios, against their identities and against statsmodels."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy.special import expit
from scipy.stats import poisson
from statsmodels.stats.proportion import proportion_confint

from manyarms.estimation import InputError, estimate

ESTIMANDS = [{}, {"estimand": "indirect"}]
FIGURES = ["effect", "unshrunk", "lasso", "ci_low", "ci_high", "effect_low", "effect_high"]


def patients(n=4000, k=20, spread=0.3, seed=0):
    rng = np.random.default_rng(seed)
    hospital = rng.integers(k, size=n)
    x = rng.normal(size=n) + 0.4 * rng.normal(size=k)[hospital]
    score = 0.5 * x + spread * rng.normal(size=k)[hospital]
    days = np.ceil(rng.lognormal(1.5, 0.7, n))
    ends = 30 * rng.exponential(size=n) / np.exp(score - 1)
    leaves = 60 * rng.exponential(size=n) / np.exp(0.5 * x)
    return pd.DataFrame(
        {
            "hospital": hospital,
            "x": x,
            "days": days,
            "infections": rng.poisson(days * np.exp(score - 2.5)),
            "died": 1.0 * (ends <= 30),
            "ends": ends,
            "time": np.minimum(ends, leaves),
            "seen": 1.0 * (ends <= leaves),
            "one": 1,
        }
    )


FRAME = patients()


def fit(outcome, frame=FRAME, **options):
    named = {"treatment": "hospital", "covariates": ["x"], "outcome_model": "linear"} | options
    return estimate(frame, outcome=outcome, **named)


@pytest.mark.parametrize("options", [*ESTIMANDS, {"outcome_model": "boosting"}])
def test_one_trial_a_row_is_a_binary_outcome(options):
    table = fit("died", trials="one", **options).table
    pd.testing.assert_frame_equal(table.drop(columns="trials"), fit("died", **options).table)


@pytest.mark.parametrize("options", [*ESTIMANDS, {"outcome_model": "boosting"}])
def test_with_nobody_leaving_survival_is_a_binary_outcome(options):
    table = fit("one", duration="ends", horizon=30, **options).table
    pd.testing.assert_frame_equal(table, fit("died", **options).table)


@pytest.mark.parametrize("options", [*ESTIMANDS, {"outcome_model": "boosting"}])
def test_the_unit_of_exposure_only_rescales(options):
    by_day = fit("infections", exposure="days", **options).table
    years = FRAME.assign(days=FRAME["days"] / 365)
    by_year = fit("infections", years, exposure="days", **options).table
    np.testing.assert_allclose(by_year[FIGURES], 365 * by_day[FIGURES], rtol=1e-3, atol=1e-3)
    np.testing.assert_allclose(by_year["p_value"], by_day["p_value"], rtol=1e-3)


@pytest.mark.parametrize("step, tolerance", [(2, 1e-9), (1e-6, 2e-3)])
def test_without_covariates_the_risks_are_kaplan_meiers(step, tolerance):
    frame = FRAME.assign(time=np.ceil(FRAME["time"] / step) * step)
    result = fit("seen", frame, covariates=[], duration="time", horizon=30)
    for hospital, rows in frame.groupby("hospital"):
        curve = sm.SurvfuncRight(rows["time"], rows["seen"])
        last = np.flatnonzero(curve.surv_times <= 30)[-1]
        row = result.table.iloc[hospital]
        risk = row["unshrunk"] + result.baseline
        assert risk == pytest.approx(1 - curve.surv_prob[last], abs=tolerance)
        assert row["std_error"] == pytest.approx(curve.surv_prob_se[last], rel=0.15)


def test_survival_is_right_though_the_frail_leave_early():
    frame = patients(30_000, 5, seed=1)
    found = fit("seen", frame, duration="time", horizon=30)
    whole = fit("died", frame)
    risks = [each.table["unshrunk"] + each.baseline for each in (found, whole)]
    assert np.abs(risks[0] - risks[1]).max() < 0.01


def test_log_ratios_of_levels_match_poisson_regression():
    options = {"covariates": [], "exposure": "days", "scale": "log", "baseline": "level:0"}
    frame = patients(spread=0.6).eval("x = 0")
    rng = np.random.default_rng(0)
    frame["infections"] = rng.poisson(frame["days"] * np.exp(frame["hospital"] / 12 - 2.5))
    table = fit("infections", frame, **options).table[1:]
    design = sm.add_constant(pd.get_dummies(frame["hospital"], drop_first=True, dtype=float))
    peer = sm.GLM(frame["infections"], design, sm.families.Poisson(), exposure=frame["days"]).fit()
    np.testing.assert_allclose(table["unshrunk"], peer.params.iloc[1:], atol=1e-6)
    np.testing.assert_allclose(table["std_error"], peer.bse.iloc[1:], rtol=0.06)
    np.testing.assert_allclose(table[["ci_low", "ci_high"]], peer.conf_int().iloc[1:], atol=0.05)


def test_log_ratios_of_a_vector_match_poisson_regression():
    rng = np.random.default_rng(0)
    drugs = pd.DataFrame(1.0 * (rng.random((4000, 3)) < expit(FRAME[["x"]] - 1).to_numpy()))
    frame = FRAME.join(drugs := drugs.add_prefix("drug"))
    mean = frame["days"] * np.exp(0.5 * frame["x"] + drugs @ [0.5, -0.4, 0] - 2)
    frame["infections"] = rng.poisson(mean)
    options = {"exposure": "days", "scale": "log", "weighting": "residual"}
    result = fit("infections", frame, treatment=list(drugs), **options)
    design = sm.add_constant(frame[[*drugs, "x"]])
    peer = sm.GLM(frame["infections"], design, sm.families.Poisson(), exposure=frame["days"]).fit()
    np.testing.assert_allclose(result.table["unshrunk"], peer.params[list(drugs)], atol=2e-3)
    np.testing.assert_allclose(result.table["std_error"], peer.bse[list(drugs)], rtol=0.1)
    untreated = np.average(np.exp(0.5 * frame["x"] - 2), weights=frame["days"])
    assert result.baseline == pytest.approx(untreated, rel=0.07)


@pytest.mark.parametrize("estimand", ESTIMANDS)
@pytest.mark.parametrize(
    "outcome, options", [("infections", {"exposure": "days"}), ("infections", {}), ("died", {})]
)
def test_a_level_with_no_events_has_a_finite_ratio(outcome, options, estimand):
    frame = FRAME[(FRAME["hospital"] != 3) | (FRAME.index < 150)].copy()
    frame.loc[frame["hospital"] == 3, outcome] = 0
    row = fit(outcome, frame, scale="log", **options, **estimand).table.iloc[3]
    assert np.isfinite(row[FIGURES].astype(float)).all()
    assert row["ci_low"] < row["unshrunk"] < min(row["ci_high"], 0)
    assert row["ci_high"] > -1.5  # a handful of rows cannot rule out an ordinary rate by far


@pytest.mark.parametrize("option", ["exposure", "trials"])
def test_overdispersion_raises_no_flags(option):
    frame, rng = patients(6000, 60, spread=0), np.random.default_rng(1)
    size, risk = 10 * frame["days"].astype(int), rng.beta(1, 6, len(frame))
    frame = frame.assign(size=size, y=rng.binomial(size, risk))
    result = fit("y", frame, **{option: "size"})
    assert result.diagnostics["dispersion"] > 4
    assert result.table["flag"].eq("not distinguishable").all()
    assert (result.table["ci_low"] * result.table["ci_high"] < 0).mean() > 0.88


def published(spread, seed=0):
    rng = np.random.default_rng(seed)
    expected, ratio = rng.gamma(2, 30, 400), np.exp(spread * rng.normal(size=400))
    ratio[0], expected[0] = 4, 60
    columns = {"hospital": np.arange(400), "expected": expected, "ratio": ratio}
    return pd.DataFrame(columns).assign(y=rng.poisson(expected * ratio))


def test_a_published_table_with_no_spread_gets_poissons_mid_p_values():
    frame = published(0, seed=1)
    result = fit("y", frame, covariates=[], exposure="expected", baseline=1)
    assert result.diagnostics["usual_spread"] < 0.03
    upper = (
        poisson.sf(frame["y"], frame["expected"]) + poisson.pmf(frame["y"], frame["expected"]) / 2
    )
    np.testing.assert_allclose(result.table["p_value"], 2 * np.minimum(upper, 1 - upper), atol=0.05)


def test_a_published_table_flags_what_is_unusual_among_hospitals():
    frame = published(0.25)
    result = fit("y", frame, covariates=[], exposure="expected")
    assert result.diagnostics["usual_spread"] == pytest.approx(0.25, abs=0.05)
    flagged = result.table["flag"] != "not distinguishable"
    assert flagged[0] and flagged.sum() <= 3
    raw = frame["y"] / frame["expected"]
    errors = [
        np.mean((guess - frame["ratio"]) ** 2) for guess in (result.table["mean_outcome"], raw)
    ]
    assert errors[0] < 0.8 * errors[1]


@pytest.mark.parametrize("option", ["exposure", "trials"])
def test_a_wide_usual_spread_flags_neither_side(option):
    rng = np.random.default_rng(0)
    size, score = np.ceil(rng.gamma(2, 3000, 2000)).astype(int), rng.normal(-3, 0.5, 2000)
    y = (
        rng.binomial(size, expit(score))
        if option == "trials"
        else rng.poisson(size * np.exp(score))
    )
    frame = pd.DataFrame({"hospital": np.arange(2000), "size": size, "y": y})
    table = fit("y", frame, covariates=[], **{option: "size"}).table
    assert table["flag"].eq("not distinguishable").all()
    missed = [(table["ci_low"] > 0).mean(), (table["ci_high"] < 0).mean()]
    assert missed == pytest.approx([0.025, 0.025], abs=0.01)


@pytest.mark.parametrize(
    "changes, options, message",
    [
        ({"y": -1}, {"exposure": "days"}, "in 1 row.*is negative"),
        ({"y": 0.5}, {"exposure": "days"}, "not whole"),
        ({"y": 1, "days": 0}, {"exposure": "days"}, "zero, yet has events"),
        ({"days": -1}, {"exposure": "days"}, '"days" is negative'),
        ({"y": 2, "days": 1}, {"trials": "days"}, "more successes than"),
        ({"days": 1.5}, {"trials": "days"}, "not whole"),
        ({"days": -1}, {"duration": "days", "horizon": 3}, '"days" is negative'),
        ({"y": 2}, {"duration": "days", "horizon": 3}, "must be 0 or 1"),
        ({}, {"duration": "days", "horizon": 1e4}, "past all follow-up"),
        ({}, {"duration": "days"}, "go together"),
        ({}, {"exposure": "days", "trials": "days"}, "different types"),
        ({}, {"exposure": "days", "protocol": "paper"}, "no exposure"),
        ({"y": -1}, {"scale": "log"}, '"y" is negative'),
        ({}, {"scale": "log", "baseline": 0}, "above zero"),
    ],
)
def test_bad_input_is_refused(changes, options, message):
    frame = FRAME.assign(y=FRAME["died"])
    frame.loc[0, list(changes)] = list(changes.values())
    with pytest.raises(InputError, match=message):
        fit("y", frame, **options)


def test_rows_with_no_exposure_are_counted():
    frame = FRAME.copy()
    frame.loc[:2, ["infections", "days"]] = [[0, 0], [0, 0], [1, np.nan]]
    assert fit("infections", frame, exposure="days").set_aside == {"no exposure, or zero": 3}


def test_a_late_horizon_gets_a_warning():
    frame = FRAME.assign(seen=FRAME["seen"] * (FRAME["time"] < 10))
    warnings = fit("seen", frame, duration="time", horizon=100).warnings
    assert any("followed to the horizon" in warning for warning in warnings)


def costs(seed, noise, spread, rows=4000, k=200):
    """The table, with each level's true log ratio to the baseline."""
    rng = np.random.default_rng(seed)
    appeal, effect = rng.gamma(1, size=k), spread * rng.normal(size=k)
    level = rng.choice(k, rows, p=appeal / appeal.sum())
    x = rng.normal(size=rows) + 0.4 * rng.normal(size=k)[level]
    frame = pd.DataFrame({"level": level, "x": x, "y": np.exp(0.6 * x + effect[level])})
    frame["y"] *= noise(rng, rows)
    options = {"covariates": ["x"], "scale": "log", "outcome_model": "linear"}
    result = estimate(frame, outcome="y", treatment="level", **options)
    truth = effect[result.table["treatment"].astype(int)] + np.log(np.exp(0.6 * x).mean())
    return result.table.assign(truth=truth - np.log(result.baseline))


@pytest.mark.parametrize(
    "noise",
    [
        lambda rng, n: rng.lognormal(-1.125, 1.5, n),
        lambda rng, n: rng.lognormal(-0.5, 1, n) * (rng.random(n) < 0.3) / 0.3,
    ],
)
def test_pooled_costs_are_covered_and_none_is_wild(noise):
    table = pd.concat(costs(seed, noise, 0.4) for seed in range(8))
    assert table["truth"].between(table["effect_low"], table["effect_high"]).mean() > 0.9
    assert (table["effect"] - table["truth"]).abs().max() < 2


def test_the_median_of_costs_that_are_mostly_next_to_nothing_is_no_more_than_their_mean():
    for seed in range(4):
        table = costs(seed, lambda rng, n: rng.gamma(0.2, 5, n), 0, rows=1200)
        assert table["truth"].abs().max() < 0.4


@pytest.mark.parametrize("events", [0, 1, 2, 30])
@pytest.mark.parametrize("side", [1, -1])
def test_a_drug_with_few_events_gets_about_the_exact_interval(events, side):
    died = np.concatenate([np.arange(100) < events, np.arange(5000) < 1500])
    frame = pd.DataFrame({"drug": 1 * ((np.arange(5100) < 100) == (side > 0)), "died": 1 * died})
    row = estimate(frame, outcome="died", treatment=["drug"], kind="vector", scale="log").table
    found = np.sort(np.exp(side * row[["ci_low", "ci_high"]].to_numpy()[0]))
    jeffreys = np.array(proportion_confint(events, 100, method="jeffreys")) / 0.3
    np.testing.assert_allclose(found, jeffreys, rtol=0.15, atol=0.003)


@pytest.mark.parametrize("stragglers", [0, 3])
def test_a_hospital_whose_records_stop_early_is_not_called_average(stragglers):
    rng, hospital = np.random.default_rng(0), np.repeat(np.arange(30), 300)
    ends = rng.exponential(size=9000) / np.where(hospital == 0, 2, 0.5)
    stops = np.where((hospital == 0) & (np.arange(9000) >= stragglers), 0.5, 9)
    frame = pd.DataFrame({"hospital": hospital, "time": np.minimum(ends, stops)})
    frame["seen"] = 1 * (ends <= stops)
    table = fit("seen", frame, covariates=[], duration="time", horizon=1).table
    assert table["mean_outcome"][0] == pytest.approx(1 - np.exp(-2), abs=0.07)
    assert table["flag"][0] == "above"
    assert table["note"].str.contains("follow-up ends early").tolist() == [True] + [False] * 29


def test_one_survivor_does_not_make_a_drug_look_deadly():
    frame = pd.DataFrame(
        {"drug": 1 * (np.arange(2000) == 1), "died": 1 * (np.arange(2000) % 10 < 1)}
    )
    table = estimate(frame, outcome="died", treatment=["drug"], kind="vector", scale="log").table
    low, ratio, high = np.exp(table[["ci_low", "unshrunk", "ci_high"]].to_numpy()[0])
    assert low < ratio < 1 < high <= 10.1  # a risk of a tenth can be no more than tenfold
