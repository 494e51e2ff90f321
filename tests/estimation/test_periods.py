"""Levels over several periods."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import multivariate_normal

from manyarms.estimation import InputError, estimate
from manyarms.estimation.data.periods import encode_periods
from manyarms.estimation.shrinkage.periods import Conditional, Record, Shape

ROLES = {"outcome": "y", "treatment": "school", "covariates": ["prior"], "outcome_model": "linear"}


def years(k=150, count=5, lasting=0.15, passing=0.1, pupil=0.0, seed=0):
    """Classes of 20, whose pupils stay. Schools skip a year in six."""
    rng = np.random.default_rng(seed)
    effect = lasting * rng.normal(size=(k, 1)) + passing * rng.normal(size=(k, count))
    school, year = (np.repeat(each, 20) for each in np.nonzero(rng.random((k, count)) < 5 / 6))
    child, prior = 20 * school + np.arange(len(year)) % 20, rng.normal(size=len(year))
    y = 0.7 * prior + year + effect[school, year] + 0.7 * rng.normal(size=len(year))
    y += pupil * rng.normal(size=20 * k)[child]
    columns = {"school": school, "year": 2020 + year, "child": child, "prior": prior, "y": y}
    return pd.DataFrame(columns).assign(district=school // 10), effect


FRAME, EFFECT = years()


def truth_of(table, effect):
    truth = pd.Series(effect[table["treatment"].astype(int), table["period"].astype(int) - 2020])
    return truth + (table["unshrunk"] - truth).groupby(table["period"]).transform("mean")


@pytest.mark.parametrize("correlation", [0, 0.3])
def test_the_posterior_matches_a_dense_gaussian(correlation):
    rng, time, shape = np.random.default_rng(0), np.array([0.0, 1, 3, 4]), Shape(0.3, 0.5, 0.2, 0.7)
    gap, variance = rng.normal(size=(3, 4)), rng.gamma(2, size=(3, 4))
    gap[1, 2], variance[1, 2] = 0, np.inf
    alike = correlation + (1 - correlation) * np.eye(4)
    ours = Conditional(Record(gap, variance, time, alike), shape)

    # Every level and period at once, with one period more.
    every = np.append(time, 5)
    lag = np.abs(np.subtract.outer(every, every))
    prior = np.kron(np.eye(3), 0.3 + 0.5 * 0.7**lag + 0.2 * (lag == 0))
    seen = np.isfinite(variance).ravel()
    where = np.flatnonzero(np.tile(every < 5, 3))[seen]
    error = np.sqrt(variance.ravel()[seen])
    noise = np.kron(np.eye(3), alike)[np.ix_(seen, seen)] * np.outer(error, error)
    totals = [size * prior[np.ix_(where, where)] + noise for size in (2, 0.5)]
    gain = 2 * prior[:, where] @ np.linalg.inv(totals[0])
    mean, spread = gain @ gap.ravel()[seen], np.diag(2 * prior - 2 * gain @ prior[where])
    for t, when in enumerate(every):
        found = ours.moments(when, np.array([2.0]))
        np.testing.assert_allclose(found[0][:, 0], mean[t::5])
        np.testing.assert_allclose(found[1][:, 0], spread[t::5])
    densities = [multivariate_normal.logpdf(gap.ravel()[seen], cov=total) for total in totals]
    likelihoods = ours.log_likelihood(np.array([2, 0.5])).sum(axis=0)
    assert np.diff(likelihoods) == pytest.approx(np.diff(densities))


def test_flags_are_each_periods_own_and_effects_borrow():
    result = estimate(FRAME, **ROLES, period="year")
    table = result.table
    apart = pd.concat([estimate(rows, **ROLES).table for _, rows in FRAME.groupby("year")])
    own = ["treatment", "n", "unshrunk", "ci_low", "q_value", "flag"]
    pd.testing.assert_frame_equal(table[own], apart[own].reset_index(drop=True))
    truth = truth_of(table, EFFECT)
    errors = [np.mean((each["effect"].to_numpy() - truth) ** 2) for each in (table, apart)]
    assert errors[0] < 0.8 * errors[1]
    assert 0.92 < truth.between(table["effect_low"], table["effect_high"]).mean() < 0.98
    figures = result.diagnostics
    assert abs(figures["other_periods_slope"] - 1) < 3 * figures["other_periods_slope_error"]
    assert figures["share_lasting"] == pytest.approx(0.69, abs=0.2)


def test_effects_that_do_not_last_are_not_forecast():
    table = estimate(years(lasting=0, passing=0.2)[0], **ROLES, period="year").table
    assert table["forecast"].std() < 0.15 * table["effect"].std()


def test_predictions_do_not_see_what_they_predict():
    changed = FRAME.assign(y=FRAME["y"] + 0.5 * FRAME.eval("school == 0 and year == 2023"))
    before, after = (
        estimate(frame, **ROLES, period="year").table.query("treatment == '0'").set_index("period")
        for frame in (FRAME, changed)
    )
    moved = (after.select_dtypes("number") - before.select_dtypes("number")).abs()
    assert moved["other_periods"]["2023"] < 0.01 < 0.1 < moved["effect"]["2023"]
    assert moved["forecast"][:"2022"].max() < 0.01 < 0.05 < moved["forecast"]["2023"]


def test_pupils_who_stay_do_not_pass_for_a_lasting_effect():
    frame, effect = years(lasting=0, pupil=0.7)
    naive, clustered = (
        estimate(frame, **ROLES, period="year", cluster=cluster) for cluster in (None, "child")
    )
    truth = truth_of(naive.table, effect)
    errors = [np.mean((each.table["effect"] - truth) ** 2) for each in (naive, clustered)]
    assert errors[1] < 0.8 * errors[0]


def test_a_test_that_changes_its_scale():
    stretch = np.where(FRAME["year"] == 2022, 50, 1)
    before, after = (
        estimate(frame, **ROLES, period="year").table
        for frame in (FRAME, FRAME.assign(y=FRAME["y"] * stretch))
    )
    back = after["effect"] / np.where(after["period"] == "2022", 50, 1)
    np.testing.assert_allclose(back, before["effect"], atol=1e-3)


@pytest.mark.parametrize(
    "options",
    [
        {"parent": "district", "level_covariates": ["prior"]},
        {"parent": "district", "baseline": "parent"},
        {"estimand": "indirect", "reliability": {"prior": 0.9}},
        {"outcome": "events", "exposure": "days", "scale": "log"},
        {"outcome": "passed", "cluster": "child"},
    ],
)
def test_periods_combine_with_the_other_options(options):
    rng, gain = np.random.default_rng(0), FRAME["y"] - FRAME["year"] + 2020
    frame = FRAME.assign(days=3.0, events=rng.poisson(3 * np.exp(gain)), passed=gain > 0)
    table = estimate(frame, **ROLES | options, period="year").table
    truth = truth_of(table, EFFECT)
    assert table["effect"].between(table["effect_low"], table["effect_high"]).all()
    assert table["effect"].corr(truth) > table["unshrunk"].corr(truth) + 0.03
    assert table["forecast"].notna().all()


def test_a_single_period_is_a_plain_fit():
    rows = FRAME[FRAME["year"] == 2020]
    result = estimate(rows, **ROLES, period="year")
    plain = estimate(rows, **ROLES).table
    pd.testing.assert_frame_equal(result.table[list(plain)], plain)
    assert result.table["forecast"].isna().all()
    assert "One period" in result.warnings[0]


def test_every_row_is_accounted_for():
    stray = pd.DataFrame({"school": 1, "year": [2030, 2030, None], "prior": 0.0, "y": [1, 2, 3]})
    result = estimate(pd.concat([FRAME, stray], ignore_index=True), **ROLES, period="year")
    assert result.set_aside == {"no period": 1}
    assert result.table["n"].sum() == len(FRAME) + 2
    assert result.table.iloc[-1][["period", "flag"]].tolist() == ["2030", "not estimable"]


@pytest.mark.parametrize(
    "labels, time",
    [
        (["9", "10", "12"], [0, 1, 3]),
        (["202311", "202312", "202401"], [0, 1, 2]),
        (["2018_2019", "2020_2021", "2021_2022"], [0, 2, 3]),
        (["12/31/2022", "1/31/2023", "2/28/2023"], [0, 1, 2]),
        (["Q4 2023", "Q1 2024", "Q2 2024"], [0, 1, 2]),
        (["Spring 2023", "Fall 2023", "Spring 2024"], [0, 1, 2]),
        (["Nov 2023", "Dec 2023", "Feb 2024"], [0, 1, 3]),
        (["98-99", "99-00", "01-02"], [0, 1, 3]),
        (["FY98", "FY00", "FY01"], [0, 2, 3]),
        (["99", "00", "01"], [0, 1, 2]),
        (["0", "30", "90"], [0, 1, 3]),
        (["wave 2", "wave 10", "wave 11"], [0, 1, 2]),
    ],
)
def test_the_order_of_periods(labels, time):
    found = encode_periods(pd.Series([labels[2], labels[0], labels[1]], name="when"))
    assert (found.labels, found.time.tolist(), found.code.tolist()) == (labels, time, [2, 0, 1])


def test_a_vector_has_no_periods():
    with pytest.raises(InputError, match="period is for a treatment with levels"):
        estimate(FRAME, outcome="y", treatment=["prior"], period="year")


def test_windows_that_share_years_do_not_take_their_shared_luck_for_an_effect():
    """Each window is the sum of three years. No hospital differs, so little should be kept."""
    deaths = np.random.default_rng(0).binomial(300, 0.1, (120, 6))
    rows = [(s, h, deaths[h, s : s + 3].sum(), 900) for s in range(4) for h in range(120)]
    frame = pd.DataFrame(rows, columns=["start", "hospital", "deaths", "cases"])
    frame["window"] = [f"{2008 + s}-{2010 + s}" for s in frame["start"]]
    kept = {}
    for period in ("window", "start"):
        roles = {"outcome": "deaths", "treatment": "hospital", "trials": "cases", "period": period}
        table = estimate(frame, **roles).table
        kept[period] = table["effect"].std() / table["unshrunk"].std()
        if period == "window":  # only the first and the last share no year
            assert table.groupby("period")["other_periods"].count().tolist() == [120, 0, 0, 120]
    assert kept["window"] < min(0.25, kept["start"] / 1.5)
