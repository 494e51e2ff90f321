"""Ordinary designs in which nothing has an effect. benchmarks/placebos.py crosses them."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit

from manyarms.estimation import estimate

X = ["x0", "x1", "x2"]


def covariates(rng, rows):
    return pd.DataFrame(rng.normal(size=(rows, 3)), columns=X)


def drugs_above_a_threshold(rng):
    frame = covariates(rng, 12_000)
    ill = 2.0 * ((frame["x0"] > 0.7) & (frame["x1"] < 0.2)).to_numpy()
    drugs = pd.DataFrame(1 * (rng.random((12_000, 12)) < expit(ill - 2)[:, None])).add_prefix("d")
    frame = frame.join(drugs).assign(y=ill + rng.normal(size=12_000))
    return frame, {"treatment": list(drugs), "covariates": X}


def rare_drugs_and_costs(rng):
    drugs = pd.DataFrame(1 * (rng.random((8000, 60)) < 0.008)).add_prefix("d")
    return drugs.assign(y=rng.lognormal(7, 1.4, 8000)), {"treatment": list(drugs)}


def hospitals_by_diagnosis(rng, binary=False, **options):
    diagnosis = rng.integers(500, size=8000)
    severity = rng.normal(size=500)[diagnosis]
    level = pd.qcut(severity + rng.normal(size=8000), 30, labels=False)
    y = (
        1.0 * (rng.random(8000) < expit(severity - 1))
        if binary
        else severity + rng.normal(size=8000)
    )
    frame = pd.DataFrame({"level": level, "diagnosis": diagnosis.astype(str), "y": y})
    return frame, {"covariates": ["diagnosis"], "outcome_model": "linear", **options}


def deaths_by_diagnosis(rng):
    return hospitals_by_diagnosis(rng, binary=True)


def excess_by_diagnosis(rng):
    return hospitals_by_diagnosis(rng, estimand="indirect")


def returning_patients(rng):
    home, patient = (
        rng.integers(100, size=2000),
        np.repeat(np.arange(2000), rng.geometric(0.25, 2000)),
    )
    frame = covariates(rng, 2000) + 0.5 * rng.normal(size=(100, 3))[home]
    frame = frame.assign(level=home, patient=frame.index, y=frame["x0"] + rng.normal(size=2000))
    frame = frame.loc[patient].assign(y=lambda f: f["y"] + 0.3 * rng.normal(size=len(f)))
    return frame, {"covariates": X, "cluster": "patient", "outcome_model": "linear"}


def large_levels_and_curves(rng):
    level = rng.integers(12, size=24_000)
    frame = covariates(rng, 24_000) + 0.5 * rng.normal(size=(12, 3))[level]
    y = 0.6 * frame["x0"] * frame["x1"] + np.sin(frame["x2"]) + 0.5 * rng.normal(size=24_000)
    return frame.assign(level=level, y=y), {"covariates": X}


def classmates_mean(rng):
    level = np.repeat(np.arange(60), rng.integers(15, 35, 60))
    x = rng.normal(size=len(level)) + 0.5 * rng.normal(size=60)[level]
    peers = (np.bincount(level, x)[level] - x) / (np.bincount(level)[level] - 1)
    frame = pd.DataFrame({"level": level, "x": x, "peers": peers})
    frame["y"] = x + 0.5 * peers + rng.normal(size=len(x))
    return frame, {"covariates": ["x", "peers"], "outcome_model": "linear"}


def few_sites_that_differ_in_the_effect(rng):
    site, level = np.repeat(np.arange(6), 200), np.arange(1200) % 2
    y = 2 * rng.normal(size=6)[site] + 0.5 * rng.normal(size=(6, 2))[site, level]
    frame = pd.DataFrame({"site": site, "level": level, "y": y + rng.normal(size=1200)})
    return frame, {"cluster": "site", "baseline": "mean"}


def fit(design, seed):
    frame, options = design(np.random.default_rng(seed))
    return estimate(frame, outcome="y", **({"treatment": "level"} | options))


@pytest.mark.parametrize(
    "design, runs",
    [
        (drugs_above_a_threshold, 10),
        (rare_drugs_and_costs, 10),
        (hospitals_by_diagnosis, 10),
        (deaths_by_diagnosis, 10),
        (excess_by_diagnosis, 10),
        (returning_patients, 10),
        (large_levels_and_curves, 20),
        (classmates_mean, 60),  # one error moves every level, so it takes many runs
        pytest.param(few_sites_that_differ_in_the_effect, 150, marks=pytest.mark.stress),
    ],
)
@pytest.mark.coverage
def test_intervals_cover_and_flags_are_rare(design, runs):
    tables = [fit(design, seed).table for seed in range(runs)]
    rows = pd.concat(tables)
    assert 0.9 < ((rows["ci_low"] <= 0) & (rows["ci_high"] >= 0)).mean() < 0.995
    assert np.mean([(table["q_value"] < 0.05).any() for table in tables]) <= 0.2


def test_the_propensities_mend_most_of_a_wrong_linear_model():
    frame, options = large_levels_and_curves(np.random.default_rng(0))
    roles = {"outcome": "y", "treatment": "level", "outcome_model": "linear", **options}
    robust, plugin = (estimate(frame, score=score, **roles).table for score in ("dr", "plugin"))
    assert (robust["unshrunk"] ** 2).mean() < 0.1 * (plugin["unshrunk"] ** 2).mean()


def test_a_covariate_that_hardly_varies_within_levels_is_named():
    assert '"peers" hardly varies within levels' in fit(classmates_mean, 0).warnings[0]


def test_the_levels_own_slopes_do_not_pass_for_an_effect_of_peers():
    """Each school is better for strong pupils or for weak ones, and on average for neither."""

    def design(rng):
        frame, options = classmates_mean(rng)
        slope = 1.5 * rng.normal(size=60)[frame["level"]]
        return frame.assign(y=frame["y"] + slope * (frame["x"] - frame["x"].mean())), options

    rows = pd.concat(fit(design, seed).table for seed in range(20))
    assert ((rows["ci_low"] <= 0) & (rows["ci_high"] >= 0)).mean() > 0.88


@pytest.mark.parametrize("covariates", [[], ["site"]])
@pytest.mark.parametrize("baseline", ["level:0", "median"])
@pytest.mark.parametrize("sites", [20, 80])
def test_arms_that_share_sites_get_the_paired_error(covariates, baseline, sites):
    rng = np.random.default_rng(0)
    site, arm = np.repeat(np.arange(sites), 30), np.arange(30 * sites) % 2
    y = arm * (1 + 0.5 * rng.normal(size=sites)[site]) + 2 * rng.normal(size=sites)[site]
    frame = pd.DataFrame({"site": site, "arm": arm, "y": y + rng.normal(size=len(y))})
    roles = {"treatment": "arm", "covariates": covariates, "cluster": "site"}
    table = estimate(frame, outcome="y", baseline=baseline, outcome_model="linear", **roles).table
    gaps = frame.groupby(["site", "arm"])["y"].mean().unstack().diff(axis=1)[1]
    assert table["unshrunk"][1] == pytest.approx(gaps.mean())
    assert table["std_error"][1] == pytest.approx(gaps.sem(), rel=0.06)


def test_a_list_of_columns_is_one_compound_cluster():
    frame, options = returning_patients(np.random.default_rng(0))
    frame = frame.assign(tens=frame["patient"] // 10, units=frame["patient"] % 10)
    one, two = (
        estimate(frame, outcome="y", treatment="level", **(options | {"cluster": cluster})).table
        for cluster in ("patient", ["tens", "units"])
    )
    pd.testing.assert_frame_equal(one, two)


@pytest.mark.parametrize("treatment", ["level", ["level"]])
def test_few_clusters_get_a_warning_and_their_own_degrees_of_freedom(treatment):
    frame, _ = few_sites_that_differ_in_the_effect(np.random.default_rng(0))
    roles = {"treatment": treatment, "covariates": ["site"], "cluster": "site"}
    result = estimate(frame, outcome="y", **roles)
    row = result.table.iloc[-1]
    assert any("only 6 clusters" in warning for warning in result.warnings)
    reach = (row["ci_high"] - row["ci_low"]) / 2 / row["std_error"]
    assert reach == pytest.approx(stats.t.ppf(0.975, 5), rel=0.06)


def test_the_joint_test_is_the_analysis_of_variance_where_that_applies():
    rng = np.random.default_rng(0)
    scores = rng.normal(size=(30, 25)) + 0.12 * rng.normal(size=(30, 1))
    frame = pd.DataFrame({"level": np.repeat(np.arange(30), 25), "y": scores.ravel()})
    ours = estimate(frame, outcome="y", treatment="level").diagnostics["joint_p_value"]
    # Ours allows for the levels' variances differing, which costs a few degrees of freedom.
    assert ours == pytest.approx(stats.f_oneway(*scores).pvalue, rel=0.1)


@pytest.mark.parametrize("design", [returning_patients, deaths_by_diagnosis, classmates_mean])
def test_the_joint_test_is_quiet_on_placebos(design):
    p = np.array([fit(design, seed).diagnostics["joint_p_value"] for seed in range(20)])
    assert (p < 0.05).sum() <= 3
    assert p.mean() < 0.8


def test_no_interval_holds_an_impossible_value():
    rng = np.random.default_rng(0)
    level = np.append(rng.integers(20, size=1000), [20, 21, 21])
    frame = pd.DataFrame({"level": level, "stay": rng.lognormal(1, 0.6, 1003)})
    result = estimate(frame, outcome="stay", treatment="level")
    assert (result.baseline + result.table["ci_low"]).min() == pytest.approx(0, abs=1e-12)

    frame = frame.assign(died=1 * (rng.random(1003) < 0.4), rare=level == 20, common=level % 2)
    frame["dose"] = np.where(level == 21, [0.1, 0.2] * 501 + [0.1], 0) * 10
    table = estimate(frame, outcome="died", treatment=["rare", "common", "dose"]).table
    assert table[["ci_low", "ci_high"]].abs().max().max() <= 1
    assert table["ci_high"][0] - table["ci_low"][0] > 0.7
