"""Subgroups, composites, parents, bands and the evidence of fairness, beside plain formulas."""

import numpy as np
import pandas as pd
import pyfixest
import pytest
import statsmodels.api as sm
from crossings_of_options import FAMILIES, records
from scipy import stats

from manyarms.estimation import InputError, estimate

ROLES = {"outcome": "y", "treatment": "school", "covariates": ["prior", "poor"]}
ROLES |= {"outcome_model": "linear"}


def state(seed=0, k=30, each=120):
    """Each pupil sits two subjects, and is lucky in both. School 0 favours its poor pupils."""
    rng = np.random.default_rng(seed)
    school, n = np.repeat(np.arange(k), each), k * each
    poverty = rng.uniform(0.2, 0.8, k)
    poor = rng.random(n) < poverty[school]
    effect = rng.normal(0, 0.2, k) - 1.2 * poverty
    pupils = pd.DataFrame({"pupil": np.arange(n), "school": school, "district": school % 5})
    pupils = pupils.assign(poor=np.where(poor, "yes", "no"), prior=rng.normal(size=n) - poor)
    mean = pupils["prior"] - 0.3 * poor + effect[school] + 1.5 * poor * (school == 0)
    mean += rng.normal(size=n)
    subjects = [pupils.assign(subject=x, y=mean + 0.5 * rng.normal(size=n)) for x in "mr"]
    return pd.concat(subjects, ignore_index=True)


MATHS = state().query("subject == 'm'")


def test_a_gap_is_the_regressions_within_each_school():
    result = estimate(MATHS, **ROLES, subgroups=["poor"])
    poor = result.subgroups.query("value == 'yes'").set_index("treatment")
    peer = sm.OLS.from_formula("y ~ prior + C(school) + C(school):poor", MATHS).fit()
    gaps, errors = (each.filter(like="poor[T.yes]").to_numpy() for each in (peer.params, peer.bse))
    np.testing.assert_allclose(poor["gap"], gaps, atol=0.02)
    np.testing.assert_allclose((poor["gap_high"] - poor["gap_low"]) / 3.92, errors, rtol=0.2)
    assert poor["gap_low"]["0"] > 0.5 and poor["gap"].drop("0").mean() == pytest.approx(
        -0.3, abs=0.1
    )
    sizes = result.subgroups.groupby("treatment")["n"].sum()
    assert (sizes == 120).all()
    np.testing.assert_allclose(
        result.subgroups["q_value"],
        stats.false_discovery_control(result.subgroups["p_value"]),
        atol=0.03,
    )


def test_a_subgroup_is_shrunk_towards_its_level():
    result = estimate(MATHS.query("school > 0"), **ROLES, subgroups=["poor"])
    both = result.subgroups.merge(result.table, on="treatment", suffixes=("", "_level"))
    shrunk, own = (both[x] - both[f"{x}_level"] for x in ("effect", "unshrunk"))
    assert shrunk.std() < 0.6 * own.std()


def test_groups_with_their_own_baselines_are_not_compared():
    result = estimate(MATHS, **ROLES | {"covariates": ["prior"]}, by="poor")
    with pytest.raises(InputError, match="use subgroups"):
        result.compare(("yes", "0"), ("no", "0"))


@pytest.mark.parametrize(
    "who", [{"person_id": "pupil"}, {"key": ["pupil", "subject"]}, {"cluster": "pupil"}]
)
def test_a_composite_has_the_error_of_each_pupils_mean_score(who):
    frame, options = state(), ROLES | {"baseline": "mean"}
    ours = estimate(frame, **options, by="subject", composite="subject", **who).composite
    means = frame.groupby(["pupil", "school", "poor", "prior"], as_index=False)["y"].mean()
    direct = estimate(means, **options).table
    np.testing.assert_allclose(ours["unshrunk"], direct["unshrunk"], atol=0.02)
    np.testing.assert_allclose(ours["std_error"], direct["std_error"], rtol=0.1)


def test_a_composite_takes_its_weights_and_asks_who_is_who():
    options = ROLES | {"by": "subject", "composite": "subject"}
    result = estimate(state(), **options, person_id="pupil", composite_weights={"m": 3, "r": 1})
    wide = result.table.pivot(index="treatment", columns="subject", values="effect")
    ours = result.composite.set_index("treatment")["effect"]
    np.testing.assert_allclose(ours, (0.75 * wide["m"] + 0.25 * wide["r"])[ours.index])
    with pytest.raises(InputError, match="Give person_id"):
        estimate(state(), **options)


def test_a_parent_is_the_mean_of_its_levels_with_the_regressions_error():
    result = estimate(MATHS, **ROLES, parent="district", baseline="mean")
    peer = sm.OLS.from_formula("y ~ 0 + C(school) + prior + poor", MATHS).fit()
    member = (np.arange(5)[:, None] == np.arange(30) % 5) / 6 - 1 / 30
    contrast = peer.t_test(np.c_[member, np.zeros((5, 2))])
    np.testing.assert_allclose(result.parents["unshrunk"], contrast.effect, atol=0.01)
    np.testing.assert_allclose(result.parents["std_error"], contrast.sd, rtol=0.08)
    assert result.parents[["levels", "n"]].to_numpy().tolist() == [[6, 720]] * 5


def test_bands_follow_their_cuts_and_their_chances_the_posterior():
    def banded(on, cuts):
        bands = {"on": on, "cuts": cuts, "labels": ["low", "middle", "high"]}
        return estimate(MATHS, **ROLES, bands=bands).table

    def between(values, cuts):
        return pd.cut(values, [-np.inf, *cuts, np.inf], labels=["low", "middle", "high"]).tolist()

    table = banded("index", [-2, 2])
    assert table["band"].tolist() == between(table["unshrunk"] / table["std_error"], [-2, 2])
    assert banded("percentile", [10, 80])["band"].value_counts().to_dict() == {
        "low": 3,
        "middle": 21,
        "high": 6,
    }
    table = banded("effect", [-0.1, 0.2])
    assert table["band"].tolist() == between(table["effect"], [-0.1, 0.2])
    posterior = stats.norm(table["effect"], (table["effect_high"] - table["effect_low"]) / 3.92)
    chances = np.diff(
        [0 * table["n"], posterior.cdf(-0.1), posterior.cdf(0.2), 0 * table["n"] + 1], axis=0
    )
    place = table["band"].map({"low": 0, "middle": 1, "high": 2})
    np.testing.assert_allclose(table["band_probability"], chances[place, table.index], atol=0.05)


def test_a_similar_baseline_is_what_the_other_schools_predict():
    plain = estimate(MATHS, **ROLES).table["unshrunk"].to_numpy()
    similar = estimate(MATHS, **ROLES, level_covariates=["poor"], baseline="similar").table
    poverty = MATHS["poor"].eq("yes").groupby(MATHS["school"]).mean().to_numpy()
    left_out = sm.OLS(plain, sm.add_constant(poverty)).fit().get_influence().resid_press
    np.testing.assert_allclose(similar["unshrunk"], left_out, atol=1e-6)
    assert (
        np.corrcoef(plain, poverty)[0, 1] < -0.4 and abs(np.corrcoef(left_out, poverty)[0, 1]) < 0.1
    )


def test_the_evidence_of_fairness_is_what_a_reader_would_work_out():
    frame = state().assign(year=lambda x: x["subject"].map({"m": 2023, "r": 2024}))
    result = estimate(frame, **ROLES, period="year")
    wide = result.table.pivot(index="treatment", columns="period", values="unshrunk")
    assert result.diagnostics["period_correlation"] == pytest.approx(wide.corr().iloc[0, 1])

    result = estimate(MATHS, **ROLES)
    table, means = result.table, MATHS.groupby("school")["prior"].mean().to_numpy()
    ours = result.fairness.query("covariate == 'prior'")
    assert ours["correlation"].tolist() == pytest.approx(
        [np.corrcoef(means, table["effect"])[0, 1]] * 4, abs=1e-5
    )
    counts = pd.crosstab(pd.qcut(means, 4, labels=False), table["flag"].to_numpy())
    assert (
        ours[["above", "below"]].to_numpy().tolist()
        == counts[["above", "below"]].to_numpy().tolist()
    )
    peer = pyfixest.feols("y ~ prior + poor | school", MATHS)
    assert result.diagnostics["variance_explained"] == pytest.approx(peer._r2_within, abs=1e-6)
    deciles = pd.qcut(
        MATHS["prior"] * peer.coef()["prior"] + MATHS["poor"].eq("yes") * peer.coef().iloc[1], 10
    )
    residuals = pd.Series(peer.resid(), MATHS.index).groupby(deciles).mean()
    np.testing.assert_allclose(result.calibration["residual"], residuals, atol=1e-3)


def test_each_level_counts_its_rows_that_were_set_aside_even_if_that_is_all():
    is_lost = (MATHS["school"] == 3) | ((MATHS["school"] == 4) & (MATHS["pupil"] % 40 == 0))
    result = estimate(MATHS.assign(y=MATHS["y"].mask(is_lost)), **ROLES)
    table = result.table.set_index("treatment")
    assert table.loc[["2", "3", "4"], ["n", "n_set_aside"]].to_numpy().tolist() == [
        [120, 0],
        [0, 120],
        [117, 3],
    ]
    assert table["flag"]["3"] == "not estimable"
    assert result.exclusions.sort_values("treatment").to_numpy().tolist() == [
        ["3", "no outcome", 120],
        ["4", "no outcome", 3],
    ]


@pytest.mark.parametrize("family", FAMILIES)
def test_every_family_gets_every_table_and_they_agree_with_the_levels(family):
    frame, options = records(family, n=4000, k=8)
    frame = frame.assign(
        half=frame.index % 2, person=frame.index // 2, region=frame["level"] < "L4"
    )
    options |= {"by": "half", "composite": "half", "person_id": "person", "parent": "region"}
    result = estimate(frame, **options, subgroups=["kind"], baseline="mean")
    for table in (result.subgroups, result.composite, result.parents):
        assert (table["ci_low"] < table["unshrunk"]).all() and (
            table["unshrunk"] < table["ci_high"]
        ).all()
    own = result.table.groupby("treatment")[["unshrunk", "std_error"]].mean()
    composite = result.composite.set_index("treatment")
    assert ((composite["unshrunk"] - own["unshrunk"]).abs() < 0.5 * own["std_error"]).all()
    assert (
        (composite["std_error"] / own["std_error"]).between(0.55, 0.85).all()
    )  # about the root of a half
    kinds = result.subgroups.groupby("treatment")[["unshrunk", "std_error"]].mean()
    assert ((kinds["unshrunk"] - own["unshrunk"]).abs() < 1.5 * own["std_error"]).all()
    assert (
        (kinds["std_error"] / own["std_error"]).between(1.3, 2.2).all()
    )  # about the root of three
