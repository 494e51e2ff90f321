"""Treatment that starts at a threshold on a score, follow-up that ends early, and honest losses."""

import numpy as np
import pandas as pd
import pytest
from parts import staged
from sklearn.linear_model import LogisticRegression

from manyarms.estimation import InputError, estimate
from manyarms.estimation.nuisance.indices import sharpened
from manyarms.estimation.nuisance.multinomial import fit_discriminants, fit_logit
from manyarms.estimation.nuisance.projection import Projection

COVARIATES = ["x0", "x1", "x2"]


@pytest.mark.parametrize("kind", ["levels", "vector"])
def test_an_edge_across_the_covariates_is_followed(kind):
    rng, n = np.random.default_rng(0), 8000
    x = rng.normal(size=(n, 3))
    ill = x @ [0.6, -0.7, 0.4] > 0.4
    frame = pd.DataFrame(x, columns=COVARIATES).assign(y=3 * ill + x[:, 2] + rng.normal(0, 0.3, n))
    frame["a"] = rng.integers(2, size=n) + 2 * (rng.random(n) < np.where(ill, 0.9, 0.1))
    roles = {"outcome": "y", "treatment": "a", "kind": kind, "covariates": COVARIATES}
    table = estimate(frame, **roles).table
    assert (table["unshrunk"].abs() < 0.03).all() and (table["q_value"] > 0.05).all()


def test_a_rough_edge_is_turned_to_where_the_outcome_steps():
    rng, n = np.random.default_rng(0), 4000
    frame = pd.DataFrame(rng.normal(size=(n, 5)), columns=[*COVARIATES, "y", "a"])
    sample = staged(frame, outcome="y", treatment=["a"], covariates=COVARIATES)[0].sample
    x, rough = sample.covariates.dense, np.array([-0.35, 0.65, -0.65, 0.45])
    ill = x @ [0.6, -0.7, 0.4] > 0.4
    projection = Projection(sample.covariates, sample.weight, None, None)
    edge = sharpened(rough, x, 3 * ill + rng.normal(0, 0.3, n), projection)
    before, after = (np.mean((x @ each[1:] > -each[0]) != ill) for each in (rough, edge))
    assert after < before / 10


def cohort(late_ratio, seed=0, n=12_000):
    """Hospital 0, where the drug is given, has 1.6 times the hazard for as long as it follows."""
    rng, hospital = np.random.default_rng(seed), np.arange(n) % 10
    early = rng.exponential(size=n) / np.where(hospital == 0, 0.8, 0.5)
    late = 0.4 + rng.exponential(size=n) / np.where(hospital == 0, 0.5 * late_ratio, 0.5)
    event, end = np.where(early < 0.4, early, late), np.where(hospital == 0, 0.4, 2)
    frame = pd.DataFrame({"hospital": hospital, "time": np.minimum(event, end), "y": event <= end})
    truth = np.exp(-0.5) - np.exp(-0.32 - 0.3 * late_ratio)
    return frame.assign(new=hospital == 0, old=hospital == 1, other=hospital != 0), truth


TIMED = {"outcome": "y", "duration": "time", "horizon": 1}


@pytest.mark.parametrize("late_ratio", [0.2, 0.6, 3])
def test_a_levels_interval_assumes_nothing_about_time_that_nobody_was_followed_for(late_ratio):
    frame, truth = cohort(late_ratio)
    result = estimate(frame, treatment="hospital", **TIMED)
    row = result.table.iloc[0]
    assert row["ci_low"] < truth < row["ci_high"] and row["flag"] == "not distinguishable"
    assert result.baseline + row["ci_low"] == pytest.approx(1 - np.exp(-0.32), abs=0.05)
    with pytest.raises(InputError, match='baseline "0" follows next to nobody'):
        estimate(frame, treatment="hospital", baseline="level:0", **TIMED)


@pytest.mark.parametrize("drug, whom", [("new", "has"), ("other", "lacks")])
def test_a_drug_that_nobody_is_followed_on_is_not_estimable(drug, whom):
    result = estimate(cohort(1)[0], treatment=[drug, "old"], **TIMED)
    assert result.table["flag"].tolist() == ["not estimable", "not distinguishable"]
    assert f"next to nobody who {whom} it" in result.table["note"][0]
    assert any("1 component is not estimable" in warning for warning in result.warnings)


@pytest.mark.parametrize(
    "options",
    [{"treatment": ["a", "b"]}, {"treatment": "a"}, {"treatment": "a", "estimand": "indirect"}],
    ids=str,
)
def test_the_losses_are_those_in_new_rows(options):
    """The means of five rows add a fifth to the noise in a new one, or a little more."""
    rng, n = np.random.default_rng(0), 5000
    frame = pd.DataFrame({"a": rng.integers(2, size=n), "b": rng.integers(2, size=n)})
    frame = frame.assign(y=rng.normal(size=n), code=(np.arange(n) // 5).astype(str))
    found = estimate(frame, outcome="y", covariates=["code"], outcome_model="linear", **options)
    assert found.diagnostics["outcome_mse"] == pytest.approx(1.22, abs=0.08)
    if options["treatment"] != "a":
        assert found.diagnostics["propensity_loss"] == pytest.approx(0.22, abs=0.08)


def test_the_logit_is_scikit_learns_where_the_discriminants_are_not():
    rng, n = np.random.default_rng(0), 20_000
    x = np.c_[rng.exponential(size=n), rng.random(n) < 0.1]
    logits = np.c_[np.zeros(n), x @ [0.8, 1.5] - 2.5, x @ [-1, 1]]
    level = (logits + rng.gumbel(size=(n, 3))).argmax(axis=1)
    peer = LogisticRegression(C=np.inf, tol=1e-8).fit(x, level).predict_proba(x)

    def gap(fit):
        odds = fit(x, level, np.ones(n), 3).odds(x)
        return np.abs(odds / odds.sum(axis=1, keepdims=True) - peer).mean()

    assert gap(fit_logit) < 3e-4  # it stops at a tenth of a standard error, and has a weak prior
    assert gap(fit_discriminants) > 0.01


def test_an_index_is_kept_only_if_it_clearly_predicts_the_treatment():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(600, 5)), columns=[*COVARIATES, "y", "a"])
    roles = {"outcome": "y", "treatment": ["a"], "covariates": COVARIATES}
    assert staged(frame, **roles)[0].sample.indices is None
    (index,) = staged(frame.eval("a = a + 2 * x0 - x1"), **roles)[0].sample.indices.T
    np.testing.assert_allclose(index / index[0], [1, -0.5, 0], atol=0.08)


@pytest.mark.parametrize("seed", range(3))
def test_the_logit_settles_where_levels_lie_far_apart(seed):
    """The peers' mean parts them. Stopped short, the search would end wherever rounding led it."""
    rng, n = np.random.default_rng(seed), 6000
    level, x = rng.integers(6, size=n), rng.normal(size=n)
    x += ([-0.9, -0.85, -0.8, 0.5, 0.55, 0.6] - np.bincount(level, x) / np.bincount(level))[level]
    peers = (np.bincount(level, x)[level] - x) / (np.bincount(level)[level] - 1)
    features = np.c_[x, peers / peers.std()]
    odds = fit_logit(features, level, np.ones(n), 6).odds(features, np.float64)
    assert (odds[np.arange(n), level] / odds.sum(axis=1)).mean() > 0.998
