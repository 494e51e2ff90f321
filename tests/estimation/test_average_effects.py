"""A vector's default: each component's effect on everyone, or on those who have it."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from parts import staged
from scipy.special import expit
from sklearn.linear_model import LogisticRegression

from manyarms.estimation import InputError, estimate
from manyarms.estimation.estimators.vectors import average
from manyarms.estimation.numerics.matrices import dense

ROLES = {"outcome": "y", "treatment": ["a", "b"], "covariates": ["x", "z"]}


def patients(chance, effect, untreated=lambda x: x, seed=0, n=30_000):
    """Drug a has this `chance` and `effect` at each x. Drug b is given at random, and is inert."""
    rng = np.random.default_rng(seed)
    x, z, noise = rng.uniform(-2, 2, n), rng.normal(size=n), rng.normal(0, 0.5, n)
    a, b = 1.0 * (rng.random(n) < chance(x)), 1.0 * (rng.random(n) < 0.3)
    return pd.DataFrame({"x": x, "z": z, "a": a, "b": b, "y": untreated(x) + a * effect(x) + noise})


def to_the_ill(x):
    return expit(x - 2)


def first_row(frame, **options):
    return estimate(frame, **ROLES | {"outcome_model": "linear"} | options).table.iloc[0]


def errors_off(row, truth):
    return abs(row["unshrunk"] - truth) / row["std_error"]


@pytest.mark.parametrize(
    "chance, effect, untreated",
    [
        # No feature spans this effect, nor any spline this outcome. The propensity is a logit.
        (to_the_ill, lambda x: 1 + 2 * (x > 1.3) + 0 * x, lambda x: np.sin(7 * x)),
        # This propensity is no logit, but the effect is linear.
        (
            lambda x: np.where((x > 1.2) | (np.abs(x + 1) < 0.2), 0.5, 0.04),
            lambda x: 1 + x,
            np.copy,
        ),
    ],
    ids=["the outcome's model is wrong", "the treatment's model is wrong"],
)
def test_one_right_model_is_enough(chance, effect, untreated):
    off, plain = [], []
    for seed in range(4):
        frame = patients(chance, effect, untreated, seed)
        row, truth = first_row(frame), effect(frame["x"]).mean()
        off.append((row["unshrunk"] - truth) / row["std_error"])
        plain.append(errors_off(first_row(frame, weighting="residual"), truth))
    assert abs(np.mean(off)) < 1.25  # 2.5 standard errors of a mean of four
    assert min(plain) > 8


@pytest.mark.parametrize("model", ["logistic", LogisticRegression()], ids=str)
def test_each_estimand_has_its_own_people_and_the_difference_is_pointed_out(model):
    frame = patients(to_the_ill, lambda x: 1 + x)
    truths = {"direct": frame["x"].mean(), "indirect": frame["x"][frame["a"] == 1].mean()}
    for estimand, truth in truths.items():
        result = estimate(
            frame, **ROLES, estimand=estimand, propensity_model=model, outcome_model="linear"
        )
        row = result.table.iloc[0]
        assert errors_off(row, 1 + truth) < 3
        assert row[["lasso", "subset"]].tolist() == pytest.approx([row["unshrunk"]] * 2, abs=0.02)
        assert result.baseline == pytest.approx(frame["x"].mean(), abs=0.02)
        assert result.facts["differing"] == "a" and "clearly higher for those" in row["note"]
    assert "differing" not in estimate(patients(to_the_ill, np.ones_like), **ROLES).facts


def test_the_weights_mend_what_the_features_cannot_span_for_the_lasso_too():
    frame = patients(lambda x: expit(1.2 * x - 1.5), lambda x: 3 + x**3, n=40_000)
    row = first_row(frame)
    assert errors_off(row, 3 + (frame["x"] ** 3).mean()) < 3
    assert row[["lasso", "subset"]].tolist() == pytest.approx([row["unshrunk"]] * 2, abs=0.02)


def test_where_treatment_is_random_it_is_least_squares():
    frame = patients(lambda x: 0.2, lambda x: 1 + x, n=4000)
    tables = (estimate(frame, **ROLES, weighting=x).table for x in ("balancing", "residual"))
    pd.testing.assert_frame_equal(*tables)


def test_a_doses_spread_is_allowed_for_or_warned_of():
    rng, frame = np.random.default_rng(0), patients(to_the_ill, np.zeros_like)
    frame["a"] = 50 + np.exp(frame["x"] / 2) * rng.normal(size=len(frame))
    frame["y"] += (frame["a"] - 50) * (1 + frame["x"] / 2)
    assert errors_off(first_row(frame), 1 + frame["x"].mean() / 2) < 3
    assert errors_off(first_row(frame, weighting="residual"), 1) > 10
    even = frame.assign(a=rng.normal(size=len(frame)))
    for rows, said in ((frame, True), (even, False)):
        warnings = estimate(rows[:3000], **ROLES, weighting="ratio").warnings
        assert any("The spread of a seems" in each for each in warnings) == said
    with pytest.raises(InputError, match='"a" is a dose'):
        first_row(frame[:500], estimand="indirect")


def test_a_ratio_is_of_everyones_means():
    rng, frame = (
        np.random.default_rng(0),
        patients(lambda x: expit(x - 0.5), np.zeros_like, n=60_000),
    )
    untreated, ratio = np.exp(frame["x"] / 2), np.exp(0.8 + 0.2 * frame["x"])
    frame["y"] = rng.poisson(untreated * ratio ** frame["a"])
    for estimand, weight in (("direct", untreated), ("indirect", untreated * frame["a"])):
        row = first_row(frame, scale="log", estimand=estimand)
        assert errors_off(row, np.log(np.average(ratio, weights=weight))) < 3


@pytest.mark.parametrize(
    "covariate, named", [("x", 'mainly those with lower "x"'), ("band", 'mainly by "band"')]
)
def test_a_figure_says_whom_it_is_for_when_some_never_get_the_drug(covariate, named):
    frame = patients(lambda x: 0.3 * (x > 0), lambda x: 1 + 1.0 * (x > 0), np.zeros_like)
    frame["band"] = np.floor(10 * frame["x"]).astype(str)
    result = estimate(frame, **ROLES | {"covariates": [covariate, "z"]})
    row = result.table.iloc[0]
    assert named in row["note"] and "its figure is for the other 5" in row["note"]
    assert errors_off(row, 2) < 3
    assert any("next to never given" in warning for warning in result.warnings)
    assert result.table["note"][1] == ""


def test_a_few_who_never_get_the_drug_are_not_extrapolated_to_in_silence():
    frame = patients(lambda x: 0.3 * (x > -1.7), np.ones_like)
    row = first_row(frame.assign(z=1.0 * (frame["x"] > -1.7)))
    assert 'by "z"), so its figure leans on the model for them' in row["note"]


def test_an_effect_that_varies_by_diagnosis_is_averaged_over_them():
    frame = patients(lambda x: np.where(np.sin(9 * x) > 0, 0.4, 0.05), lambda x: np.sin(9 * x) > 0)
    frame["band"] = np.floor(9 * frame["x"] / np.pi * 4).astype(str)
    truth = np.mean(np.sin(9 * frame["x"]) > 0)
    assert errors_off(first_row(frame, covariates=["x", "band"]), truth) < 3
    assert errors_off(first_row(frame, covariates=["x", "band"], weighting="residual"), truth) > 10


@pytest.mark.parametrize("sites", [50, 1500])
def test_a_right_propensity_is_enough_beside_a_category_that_multiplies_the_outcome(sites):
    rng = np.random.default_rng(sites)
    frame = patients(to_the_ill, np.zeros_like, np.zeros_like)
    site = rng.integers(sites, size=len(frame))
    illness = 0.7 * (frame["x"] + rng.normal(size=sites)[site])
    frame["a"] = 1.0 * (rng.random(len(frame)) < expit(illness - 2))
    frame = frame.assign(site=site.astype(str), y=frame["y"] + np.exp(0.7 * illness))
    assert errors_off(first_row(frame, covariates=["x", "site"]), 0) < 2.5
    assert errors_off(first_row(frame, covariates=["x", "site"], weighting="residual"), 0) > 5


def scores_of(frame):
    return staged(frame, **ROLES, outcome_model="linear")[2]


def test_a_wild_value_is_cut_before_a_slope_is_carried_out_to_it():
    frame = patients(to_the_ill, lambda x: 1 + x, n=4000)
    frame.loc[0, "z"] = 500
    linear = scores_of(frame).weights.assignment.features[:, 1:4]
    assert 3.9 < np.abs(linear).max() < 4.1


def test_weights_are_bounded_and_use_the_logits_own_residual():
    frame = patients(lambda x: expit(2.5 * x - 3), np.ones_like, n=4000)
    weights, bound = scores_of(frame).weights, np.sqrt(frame["a"].sum()) / 2
    mean, variance = weights.assignment.at(slice(None))
    inverse = weights.inverse(mean, variance)
    assert inverse.max() * variance.mean() == pytest.approx(bound, rel=1e-3)
    alpha = (dense(weights.residual.values) - mean) * inverse
    np.testing.assert_allclose(weights.at(slice(None))[0], alpha, atol=1e-3)


def test_a_figure_for_the_rest_aims_at_those_whom_the_bounded_weights_reach():
    scores = scores_of(patients(lambda x: expit(4 * x - 3), np.ones_like, n=4000))
    mean, variance = scores.weights.assignment.at(slice(None))
    reached = (scores.weights.inverse(mean, variance) * variance)[:, 0]
    rest = np.average(scores.weights.assignment.features, axis=0, weights=reached)
    np.testing.assert_allclose(scores.targets.mean[:, 0], rest, atol=1e-4)
    assert rest[2] > 0.2


def test_the_bias_that_shrunken_slopes_may_leave_is_in_the_noise(monkeypatch):
    """With a narrow prior the slopes cross none of the gap, which then costs prior times gap²."""
    frame = patients(lambda x: expit(2.5 * x - 3), np.ones_like, n=4000)
    fit = average.fit_interactions

    def variance(prior):
        def fixed(*arguments):
            found = fit(*arguments)
            return replace(found, prior=0 * found.prior + prior, noise=0 * found.noise + 1e12)

        monkeypatch.setattr(average, "fit_interactions", fixed)
        return first_row(frame)["std_error"] ** 2

    none, some, twice = map(variance, (0, 10, 20))
    assert some > 1.01 * none and twice - some == pytest.approx(some - none, rel=0.01)


def test_the_standard_error_is_the_spread_over_samples():
    rows = pd.DataFrame(
        first_row(patients(to_the_ill, lambda x: 1 + x, seed=s, n=2500)) for s in range(40)
    )
    assert np.std((rows["unshrunk"] - 1) / rows["std_error"]) == pytest.approx(1, abs=0.28)
    assert abs(rows["unshrunk"].mean() - 1) < 3 * rows["unshrunk"].sem()


def many_drugs(rows, drugs, varying, seed=0):
    """Each goes mostly to the ill, and has no effect on average. The noise has variance 1."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(rows, 4))
    given = 1 * (rng.random((rows, drugs)) < expit(0.7 * x[:, :1] - 1))
    effects = x @ rng.choice([-varying, varying], (4, drugs))
    parts = pd.DataFrame(x).add_prefix("x"), pd.DataFrame(given).add_prefix("d")
    y = x[:, 0] + (given * effects).sum(axis=1) + rng.normal(size=rows)
    roles = {"covariates": list(parts[0]), "treatment": list(parts[1]), "outcome_model": "linear"}
    return pd.concat(parts, axis=1).assign(y=y, patient=np.arange(rows)), roles | {"outcome": "y"}


@pytest.mark.parametrize("visits", [1, 5])
def test_slopes_are_not_fitted_to_noise(visits):
    """Nothing is more precise than least squares where effects are constant."""
    frame, roles = many_drugs(600, 100, 0)
    frame, roles = (
        pd.concat([frame] * visits),
        roles | {"cluster": "patient", "accept": "repeated_rows"},
    )
    ours, least = (estimate(frame, **roles, weighting=x).table for x in ("balancing", "residual"))
    assert 1 < (ours["std_error"] / least["std_error"]).median() < 1.1


def test_slopes_that_are_hardly_shrunk_each_cost_a_degree_of_freedom():
    frame, roles = many_drugs(1000, 1, 10)
    ours, least = (staged(frame, **roles, weighting=x)[2] for x in ("balancing", "residual"))
    slopes = np.linalg.matrix_rank(ours.weights.assignment.features, rtol=0.01) - 1
    assert ours.covariates_df - least.covariates_df == pytest.approx(slopes, abs=0.3)
    np.testing.assert_allclose(ours.leverage - least.leverage, slopes / 1000, rtol=0.05)


def test_copies_of_a_patient_do_not_pin_down_the_mean_effect():
    frame, roles = many_drugs(2000, 2, 3)
    once = estimate(frame, **roles).table
    copied = estimate(
        pd.concat([frame] * 5), **roles, cluster="patient", accept="repeated_rows"
    ).table
    np.testing.assert_allclose(copied["std_error"], once["std_error"], rtol=0.1)


def test_listed_doses_give_the_table_of_their_columns():
    rng, frame = np.random.default_rng(0), patients(to_the_ill, np.ones_like, n=1500)
    frame[["a", "b"]] *= rng.choice([5, 10, 20], (1500, 2))
    listed = [{drug: row[drug] for drug in "ab" if row[drug]} for row in frame.to_dict("records")]
    wide = estimate(frame, **ROLES).table
    long = estimate(frame.assign(drugs=listed), **ROLES | {"treatment": ["drugs"]}).table
    pd.testing.assert_frame_equal(long, wide)
    listed[0] = {"a": None}
    with pytest.raises(InputError, match="missing or infinite dose 1 times"):
        estimate(frame.assign(drugs=listed), **ROLES | {"treatment": ["drugs"]})


def test_rounding_does_not_put_the_last_taker_outside_the_support():
    """That row has the largest weight, and its propensity is worked out anew for each block."""
    frame = patients(lambda x: 0.6 * (x > 0), lambda x: 1 + x)
    weights = staged(frame, **ROLES, outcome_model="linear")[2].weights
    assert np.isfinite(weights.support[0, 0])
    mean, variance = weights.assignment.at(slice(None))
    takers = dense(weights.residual.values)[:, 0] != 0
    assert weights.inverse(mean * np.float32(1 - 1e-6), variance)[takers, 0].all()


@pytest.mark.parametrize("seed", range(3))
def test_a_sampling_weight_counts_as_so_many_copies_of_one_person(seed):
    rng, n = np.random.default_rng(seed), 3000
    x = rng.normal(size=n)
    a, b = (1 * (rng.random((n, 2)) < expit(1.2 * x[:, None] - 1))).T
    frame = pd.DataFrame({"x": x, "a": a, "b": b, "w": np.where(rng.random(n) < 0.2, 8, 1)})
    frame = frame.assign(y=x + a * (1 + x) + rng.normal(size=n), person=frame.index)
    copies = frame.loc[frame.index.repeat(frame["w"])]
    weighted = first_row(frame, covariates=["x"], sample_weight="w")
    copied = first_row(copies, covariates=["x"], cluster="person", accept=["repeated_rows"])
    assert weighted["unshrunk"] == pytest.approx(copied["unshrunk"], abs=0.005)
    assert weighted["std_error"] == pytest.approx(copied["std_error"], rel=0.03)
