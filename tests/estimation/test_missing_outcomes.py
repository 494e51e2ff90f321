"""Everyone means everyone, and a level gains no flag by losing its weak outcomes."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from parts import sample_of
from scipy import stats
from scipy.special import expit

from manyarms.estimation import estimate

ROLES = {"outcome": "y", "treatment": "school", "covariates": ["x"], "outcome_model": "linear"}


def pupils(n=8000, k=20):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"school": rng.integers(k, size=n), "x": rng.normal(size=n)})
    luck = rng.normal(size=n)
    return frame.assign(y=frame["x"] + luck), luck, rng


def test_those_who_answer_are_weighted_by_the_inverse_of_a_logits_chance():
    frame, _, rng = pupils()
    answers = rng.random(len(frame)) > expit(-1 + frame["x"])
    given = frame.assign(y=frame["y"].where(answers))
    sample = sample_of(given, **ROLES)
    peer = sm.Logit.from_formula("answers ~ x + C(school)", frame.assign(answers=1 * answers))
    wanted = 1 / peer.fit(disp=0).predict()[sample.rows]
    np.testing.assert_allclose(sample.response, wanted.clip(max=10 / answers.mean()), rtol=0.02)

    result = estimate(given, **ROLES, baseline="mean")
    assert given["y"].mean() < -0.2 and abs(result.baseline - frame["y"].mean()) < 0.04
    np.testing.assert_allclose(result.table["observed"], given.groupby("school")["y"].mean())
    shuffled = estimate(given.sample(frac=1, random_state=0), **ROLES, baseline="mean")
    pd.testing.assert_frame_equal(result.table, shuffled.table, check_exact=True)


def test_outcomes_that_are_missing_by_pure_chance_change_nothing():
    frame, _, rng = pupils()
    given = frame.assign(y=frame["y"].mask(rng.random(len(frame)) < 0.2))
    ours, complete = (
        estimate(x, **ROLES).table.drop(columns="n_set_aside") for x in (given, given.dropna())
    )
    pd.testing.assert_frame_equal(ours, complete)


def test_a_drugs_effect_is_on_everyone_though_the_ill_are_lost():
    frame, luck, rng = pupils(20_000)
    frame["drug"] = 1 * (rng.random(len(frame)) < expit(0.5 * frame["x"]))
    y = frame["x"] + frame["drug"] * (0.5 + 0.5 * frame["x"]) + luck
    frame["y"] = y.mask(rng.random(len(frame)) < expit(-1 + frame["x"] + 0.5 * frame["drug"]))
    ours, complete = (
        estimate(x, **ROLES | {"treatment": ["drug"]}).table for x in (frame, frame.dropna())
    )
    assert ours["ci_low"][0] < 0.5 < ours["ci_high"][0] and complete["ci_high"][0] < 0.45


def test_a_school_that_hides_its_weak_pupils_gets_lees_bounds_and_no_flag():
    frame, luck, rng = pupils()
    is_hidden = (frame["school"] == 0) & (luck < stats.norm.ppf(0.3))
    frame["y"] += 2.0 * (frame["school"] == 1)  # which hides as many, and is good all the same
    is_hidden |= (frame["school"] == 1) & (luck < stats.norm.ppf(0.3))
    given = frame.assign(y=frame["y"].mask(is_hidden | (rng.random(len(frame)) < 0.03)))
    ours, complete = (estimate(x, **ROLES).table for x in (given, given.dropna()))
    assert complete["flag"][:2].tolist() == ["above", "above"]
    assert ours["flag"][:2].tolist() == ["not distinguishable", "above"]
    assert ours["note"].str.contains("many outcomes missing").tolist() == [True] * 2 + [False] * 18
    share = is_hidden[frame["school"] == 0].mean()
    bound = stats.truncnorm(stats.norm.ppf(share), np.inf).mean()
    assert complete["ci_low"][0] - ours["ci_low"][0] == pytest.approx(bound, abs=0.04)
    assert ours["ci_high"][0] - complete["ci_high"][0] == pytest.approx(bound, abs=0.04)
    assert ours["effect_low"][0] < 0
    np.testing.assert_allclose(ours["ci_low"][2:], complete["ci_low"][2:], atol=1e-9)


def test_hidden_deaths_may_be_all_or_none_of_the_excess():
    frame, luck, rng = pupils()
    frame["y"] = 1.0 * (luck > 0.5)
    is_hidden = (frame["school"] == 0) & (frame["y"] == 1) & (rng.random(len(frame)) < 0.8)
    given = frame.assign(y=frame["y"].mask(is_hidden | (rng.random(len(frame)) < 0.02)))
    ours, complete = (estimate(x, **ROLES).table.iloc[0] for x in (given, given.dropna()))
    share = is_hidden[frame["school"] == 0].mean()
    assert (complete["flag"], ours["flag"]) == ("below", "not distinguishable")
    assert ours["ci_high"] - complete["ci_high"] == pytest.approx(
        share * (1 - ours["observed"]), abs=0.02
    )
    assert complete["ci_low"] - ours["ci_low"] == pytest.approx(share * ours["observed"], abs=0.01)


def test_two_unlike_arms_get_about_the_estimate_of_each_arms_own_slopes():
    rng, misses = np.random.default_rng(1), []
    for _ in range(8):
        arm = np.r_[np.zeros(1500, int), np.ones(150, int)]
        x = np.where(arm, rng.normal(-1.2, 0.4, 1650), rng.normal(size=1650))
        frame = pd.DataFrame(
            {"school": arm, "x": x, "y": x + arm * 0.3 * x + rng.normal(size=1650)}
        )
        row = estimate(frame, **ROLES, baseline="level:0").table.iloc[1]
        misses.append(not row["ci_low"] < 0.3 * x.mean() < row["ci_high"])
    assert sum(misses) <= 1
