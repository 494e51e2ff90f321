"""The posterior, against a mixed model, dense Gaussian algebra and known truths."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from hypothesis import given, settings
from hypothesis import strategies as st

from manyarms.estimation import InputError, estimate
from manyarms.estimation.shrinkage.centres import CentreModel
from manyarms.estimation.shrinkage.posterior import Posterior

OWN_RECORD = ["unshrunk", "std_error", "ci_low", "ci_high", "p_value", "q_value", "flag"]


def teachers(seed, k=300, by_sector=0.0, by_school=0.0, spread=0.2):
    rng = np.random.default_rng(seed)
    school, sector = np.arange(k) // 6, rng.integers(2, size=k)
    truth = by_sector * sector + by_school * rng.normal(size=k)[school]
    truth += spread * rng.normal(size=k)
    teacher = np.repeat(np.arange(k), rng.integers(5, 40, k))
    known = {"school": school, "sector": np.array(["state", "church"])[sector]}
    frame = pd.DataFrame(known).assign(noise=rng.normal(size=k)).iloc[teacher]
    frame = frame.assign(teacher=teacher, y=truth[teacher] + rng.normal(size=len(teacher)))
    return frame.reset_index(drop=True), truth


def rate(frame, **options):
    return estimate(frame, **({"outcome": "y", "treatment": "teacher"} | options))


def error(result, truth):
    return np.mean((result.table["mean_outcome"] - truth) ** 2)


def test_with_normal_effects_the_posterior_is_a_mixed_models():
    frame, _ = teachers(0, spread=0.3)
    table = rate(frame).table
    peer = smf.mixedlm("y ~ 1", frame, groups="teacher").fit()
    wanted = peer.fe_params.item() + np.ravel(list(peer.random_effects.values()))
    deviation = np.sqrt(np.ravel(list(peer.random_effects_cov.values())))
    # Ours averages over the prior's width and lets levels' noise differ, so it is only close.
    assert np.sqrt(np.mean((table["mean_outcome"] - wanted) ** 2)) < 0.03 * wanted.std()
    width = (table["effect_high"] - table["effect_low"]) / (2 * 1.96)
    np.testing.assert_allclose(width, deviation, rtol=0.08)


def test_with_a_parent_and_a_covariate_it_is_a_nested_mixed_models():
    frame, _ = teachers(1, k=180, by_sector=0.4, by_school=0.25)
    table = rate(frame, parent="school", level_covariates=["sector"]).table
    nested = {"teacher": "0 + C(teacher)"}
    peer = smf.mixedlm("y ~ sector", frame, "1", vc_formula=nested, groups="school").fit()
    wanted = peer.fittedvalues.groupby(frame["teacher"]).mean()
    assert np.sqrt(np.mean((table["mean_outcome"] - wanted) ** 2)) < 0.04 * wanted.std()


@settings(max_examples=15)
@given(st.integers(0, 10**6))
def test_each_centre_is_the_gaussian_prediction_from_the_other_levels(seed):
    rng, k = np.random.default_rng(seed), 14
    traits, loadings, parent = rng.normal(size=(k, 2)), rng.normal(size=(k, 2)), np.arange(k) // 3
    effect, noise = rng.normal(size=k), rng.uniform(0.2, 2, k)
    model = CentreModel(traits, np.arange(2), parent, loadings, np.array([0.5, 0.1]), 0.3)
    centres = model.fit(effect, 1 / noise)[0]
    # A variance of 1e4 stands for the free mean, and limits the agreement to about 1e-3.
    true = 1e4 + traits * [0.5, 0.1] @ traits.T + 0.3 * (parent[:, None] == parent)
    shared = loadings @ loadings.T
    for j in range(k):
        rest = np.arange(k) != j
        inverse = np.linalg.inv((true + shared + np.diag(noise))[np.ix_(rest, rest)])
        found = (centres.mean, centres.variance), (centres.error, centres.error_variance)
        for part, (mean, spread) in zip((true, shared), found, strict=True):
            link = part[j, rest]
            assert mean[j] == pytest.approx(link @ inverse @ effect[rest], abs=1e-3)
            assert spread[j] == pytest.approx(part[j, j] - link @ inverse @ link, abs=1e-3)


def test_quantiles_and_ranks_match_draws_from_the_posterior():
    rng, k = np.random.default_rng(0), 150
    weight = rng.dirichlet([3, 1], k)
    means = rng.normal(size=(k, 1)) + np.array([0, 0.5])
    posterior = Posterior(weight, means, rng.uniform(0.05, 0.4, (k, 2)))
    both = means + np.sqrt(posterior.variances) * rng.normal(size=(20_000, k, 2))
    draws = np.where(rng.random((20_000, k)) < weight[:, 0], both[..., 0], both[..., 1])
    np.testing.assert_allclose(
        posterior.interval(0.05), np.quantile(draws, [0.025, 0.975], 0), atol=0.06
    )
    ranks = 1 + (-draws).argsort(axis=1).argsort(axis=1)
    np.testing.assert_allclose(
        posterior.rank_interval(0.05), np.quantile(ranks, [0.025, 0.975], 0), atol=3
    )


@pytest.mark.parametrize("shape", ["normal", "skewed", "rates"])
def test_the_effects_interval_and_the_likely_ranks_cover(shape):
    rng, level = np.random.default_rng(0), np.repeat(np.arange(1500), 30)
    truth = 0.25 * (rng.exponential(size=1500) if shape == "skewed" else rng.normal(size=1500))
    y = truth[level] + rng.normal(size=len(level))
    if shape == "rates":
        truth = 0.12 * np.exp(2 * truth)
        y = 1.0 * (rng.random(len(level)) < truth[level])
    result = rate(pd.DataFrame({"teacher": level, "y": y}))
    table, truth = result.table, pd.Series(truth - result.baseline)
    assert 0.93 < truth.between(table["effect_low"], table["effect_high"]).mean() < 0.975
    ranks = truth.rank(ascending=False)
    assert 0.93 < ranks.between(table["likely_rank_low"], table["likely_rank_high"]).mean() < 0.975
    assert table["effect"].between(table["effect_low"], table["effect_high"]).all()


def test_sparse_effects_are_still_found_wherever_the_baseline_is():
    rng, level = np.random.default_rng(0), np.repeat(np.arange(400), 50)
    truth = 50 + 0.8 * (np.arange(400) < 12)
    frame = pd.DataFrame({"teacher": level, "y": truth[level] + rng.normal(size=len(level))})
    for baseline in ("median", 0):
        # The noise is 1 / 50, and normal shrinkage would leave half of it.
        assert error(rate(frame, baseline=baseline), truth) < 0.15 / 50


def test_what_is_known_of_the_levels_moves_the_effect_and_nothing_else():
    frame, truth = teachers(2, by_sector=0.4, by_school=0.2, spread=0.1)
    plain, told = rate(frame), rate(frame, parent="school", level_covariates=["sector"])
    pd.testing.assert_frame_equal(plain.table[OWN_RECORD], told.table[OWN_RECORD])
    assert error(told, truth) < 0.6 * error(plain, truth)
    assert told.diagnostics["explained_by_level_covariates"] == pytest.approx(0.44, abs=0.15)
    assert told.diagnostics["explained_by_parent"] == pytest.approx(0.44, abs=0.15)


@pytest.mark.parametrize("known", [[], ["sector"]])
def test_a_level_covariate_of_pure_noise_costs_little(known):
    totals = np.zeros(2)
    for seed in range(12):
        frame, truth = teachers(seed, k=60, by_sector=0.4 * len(known))
        totals += [
            error(rate(frame, level_covariates=known + more), truth) for more in ([], ["noise"])
        ]
    assert totals[1] < 1.03 * totals[0]


def test_each_level_can_be_measured_from_its_own_parent():
    frame, truth = teachers(3, k=1801, by_school=2.0)
    result = rate(frame, parent="school", baseline="parent")
    table, frame = result.table[:1800], frame[frame["teacher"] < 1800]
    gap = frame["y"] - frame.groupby("school")["y"].transform("mean")
    np.testing.assert_allclose(table["unshrunk"], gap.groupby(frame["teacher"]).mean(), atol=1e-10)
    true = pd.Series(truth[frame["teacher"]])
    true = (true - true.groupby(frame["school"]).transform("mean")).groupby(frame["teacher"]).mean()
    for low, high in (("ci_low", "ci_high"), ("effect_low", "effect_high")):
        assert 0.92 < true.between(table[low], table[high]).mean() < 0.975
    assert result.table["flag"][1800] == "not estimable"
    assert 'no other level has the same "school"' in result.table["note"][1800]


def test_a_slope_that_is_poorly_known_does_not_ruin_the_effects():
    frame, truth = teachers(4)
    rng = np.random.default_rng(0)
    frame["intake"] = frame["noise"] + 0.005 * rng.normal(size=len(frame))
    result = rate(frame, covariates=["intake"], outcome_model="linear")
    assert result.table["std_error"].median() > 1
    assert error(result, truth) < 1.1 * error(rate(frame), truth)


def test_missing_and_shared_parents_are_counted_and_lose_no_row():
    frame, _ = teachers(5, k=60)
    frame = frame.astype({"school": float})
    frame.loc[frame["teacher"] == 0, ["school", "noise"]] = np.nan
    frame.loc[frame.index[-1], "school"] = 2
    result = rate(frame, parent="school", level_covariates=["noise"])
    assert result.table["effect"].notna().all() and not result.set_aside
    said = " ".join(result.warnings)
    for words in ("1 level has no value", '1 level has no "school"', "1 level has rows in"):
        assert words in said


def test_a_level_called_parent_can_still_be_the_baseline():
    frame = teachers(0, k=12)[0].astype({"teacher": str}).replace({"teacher": {"3": "parent"}})
    table = rate(frame, baseline="parent").table.set_index("treatment")
    assert table.loc["parent", ["effect", "effect_low", "effect_high"]].tolist() == [0, 0, 0]


@pytest.mark.parametrize(
    "options, message",
    [
        ({"baseline": "parent"}, "needs the option parent"),
        ({"level_covariates": "sector", "method": "lasso"}, "level_covariates needs method bayes"),
        ({"level_covariates": ["y"]}, "is the outcome"),
        ({"parent": "teacher"}, "is a treatment"),
        ({"treatment": ["noise"], "parent": "school"}, "not a vector"),
        ({"protocol": "paper", "level_covariates": "sector"}, "has no level_covariates"),
    ],
)
def test_refusal(options, message):
    with pytest.raises(InputError, match=message):
        rate(teachers(0, k=12)[0], **options)
