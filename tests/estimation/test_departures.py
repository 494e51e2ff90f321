"""Pairs that act together and doses that bend are found, and mislead nobody about other drugs."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy.special import expit

from manyarms.estimation import estimate
from manyarms.estimation.nuisance.confirmation import _p_value


def patients(seed=0, n=8000):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=n)
    given = 1 * (rng.random((n, 4)) < expit(-1 + 0.5 * x[:, None]))
    return pd.DataFrame(given, columns=list("abcd")).assign(x=x), rng


def rate(frame, drugs="abcd", **options):
    result = estimate(frame, outcome="y", treatment=list(drugs), covariates=["x"], **options)
    return result, result.table.set_index("treatment")


@pytest.mark.parametrize("estimand", ["direct", "indirect"])
def test_a_pair_is_found_and_each_drug_keeps_its_average_effect(estimand):
    frame, rng = patients()
    both = frame["a"] * frame["b"]
    frame["c"] = 1 * (rng.random(len(frame)) < np.where(both, 0.8, 0.1))  # which does nothing
    frame["y"] = frame["x"] + 0.3 * frame["a"] + 2 * both + rng.normal(size=len(frame))
    result, table = rate(frame, estimand=estimand)

    (pair,) = result.interactions.itertuples()
    peer = sm.OLS.from_formula("y ~ x + a * b", frame).fit(cov_type="HC1")
    assert (pair.first, pair.second, pair.n) == ("a", "b", both.sum())
    assert pair.effect == pytest.approx(peer.params["a:b"], abs=0.05)
    assert (pair.ci_high - pair.ci_low) / 3.92 == pytest.approx(peer.bse["a:b"], rel=0.15)
    whom = frame if estimand == "direct" else frame[frame["a"] == 1]
    assert table["ci_low"]["a"] < 0.3 + 2 * whom["b"].mean() < table["ci_high"]["a"]
    assert table["ci_low"]["c"] < 0 < table["ci_high"]["c"]
    assert abs(result.baseline - frame["x"].mean()) < 0.05
    assert "see interactions" in table["note"]["b"] and "a with b" in result.summary()


def test_a_pair_in_lists_is_the_same_pair():
    frame, rng = patients()
    rare = pd.DataFrame(1 * (rng.random((len(frame), 30)) < 0.02)).add_prefix("r")
    wide = pd.concat([frame.drop(columns="x"), rare], axis=1)
    frame["y"] = frame["x"] + frame["a"] * frame["b"] + rng.normal(size=len(frame))
    lists = frame.assign(drugs=[list(wide.columns[row > 0]) for row in wide.to_numpy()])
    ours, theirs = rate(lists, ["drugs"])[0], rate(pd.concat([frame, rare], axis=1), wide)[0]
    assert len(ours.interactions) == 1
    pd.testing.assert_frame_equal(ours.interactions, theirs.interactions, rtol=1e-4)


def test_odds_that_multiply_are_no_pair():
    frame, rng = patients(n=30_000)
    risk = expit(-3.5 + 0.4 * frame["x"] + 1.5 * frame["a"] + 1.5 * frame["b"])
    frame["y"] = 1 * (rng.random(len(frame)) < risk)
    assert sm.OLS.from_formula("y ~ a * x + b * x + a:b", frame).fit().tvalues["a:b"] > 6
    assert rate(frame)[0].interactions.empty


def test_an_effect_that_grows_with_a_covariate_is_no_pair_with_a_drug_that_follows_it():
    frame, rng = patients()
    frame["b"] = 1 * (rng.random(len(frame)) < expit(2 * frame["x"]))
    frame["y"] = frame["a"] * frame["x"] + rng.normal(size=len(frame))
    assert sm.OLS.from_formula("y ~ x + a * b", frame).fit().tvalues["a:b"] > 6
    assert rate(frame)[0].interactions.empty


@pytest.mark.parametrize("doses", ["few", "many", "never zero"])
def test_a_dose_that_helps_when_low_and_harms_when_high(doses):
    frame, rng = patients()
    dose = {
        "few": frame["a"] * rng.integers(1, 5, len(frame)),
        "many": frame["a"] * rng.uniform(0, 4, len(frame)),
        "never zero": rng.uniform(0, 4, len(frame)),
    }[doses]

    def curve(dose):
        return 0.4 * dose * (dose - 3)

    straight = frame["b"] * rng.uniform(1, 3, len(frame))
    frame = frame.assign(
        a=dose, b=straight, y=frame["x"] + curve(dose) + straight + rng.normal(size=len(frame))
    )
    result, table = rate(frame)
    found = result.dose_response
    assert set(found["treatment"]) == {"a"} and result.interactions.empty
    truth = curve(found["dose"]) - curve(found["dose"].min())
    np.testing.assert_allclose(found["effect"], truth, atol=0.25)
    assert found["ci_high"].min() < -0.5 and found["ci_low"].max() > 0.8
    line = sm.OLS.from_formula("y ~ x + a + b + c + d", frame).fit().params["a"]
    assert table["unshrunk"]["a"] == pytest.approx(line, abs=0.03)
    assert "see dose_response" in table["note"]["a"]


@pytest.mark.coverage
def test_additive_straight_drugs_seldom_show_a_pair_or_a_curve():
    found = 0
    for seed in range(60):
        frame, rng = patients(seed, 2500)
        frame["d"] *= rng.integers(1, 5, len(frame))
        risk = expit(-2 + 0.6 * frame["x"] + frame["a"] + 0.2 * frame["d"])
        result = rate(frame.assign(y=1 * (rng.random(len(frame)) < risk)), folds=2)[0]
        found += len(result.interactions) + len(result.dose_response) > 0
    assert found <= 5


@pytest.mark.parametrize("design_effects, clusters", [([6, 1, 1, 1], 500), ([2, 2, 2, 2], 40)])
def test_a_curves_test_keeps_its_size_with_few_or_uneven_clusters(design_effects, clusters):
    rng, p = np.random.default_rng(0), []
    for scores in rng.normal(size=(4000, clusters, 4)) * np.sqrt(design_effects):
        fall = np.sum(scores.sum(axis=0) ** 2) / clusters
        p.append(_p_value(fall, np.cov(scores.T), np.eye(4), 1.0, clusters))
    assert 0.001 < np.mean(np.array(p) < 0.01) < 0.015
