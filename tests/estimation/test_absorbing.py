"""Categories are absorbed exactly, and what cannot be compared is said to be so."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given, settings
from hypothesis import strategies as st
from parts import sample_of
from scipy.linalg import null_space

from manyarms.estimation import InputError, estimate
from manyarms.estimation.data.covariates import Covariates
from manyarms.estimation.nuisance.projection import Projection
from manyarms.estimation.numerics.absorb import Absorber


def movers(seed, teachers=60, schools=10, moving=0.6):
    """Only the school matters. Some teachers spend half their time in a second one."""
    rng = np.random.default_rng(seed)
    teacher = np.repeat(np.arange(teachers), 40)
    away = (rng.random(teachers) < moving)[teacher] & (np.arange(len(teacher)) % 2 == 0)
    school = np.where(away, rng.integers(schools, size=teachers)[teacher], teacher % schools)
    x = rng.normal(size=len(teacher))
    y = rng.normal(size=schools)[school] + x + rng.normal(size=len(x))
    return pd.DataFrame({"teacher": teacher, "school": school.astype(str), "x": x, "y": y})


def rate(frame, **options):
    roles = {"outcome": "y", "treatment": "teacher", "covariates": ["x", "school"]}
    return estimate(frame, **(roles | {"outcome_model": "linear"} | options))


@settings(max_examples=25)
@given(st.integers(0, 10**6), st.integers(0, 3), st.integers(0, 3))
def test_the_projection_is_least_squares_on_the_indicators(seed, dense, categories):
    rng = np.random.default_rng(seed)
    level, *codes = (pd.factorize(rng.integers(25, size=120))[0] for _ in range(categories + 1))
    x, weight = rng.normal(size=(120, dense)), rng.uniform(0.2, 3, 120)
    values = rng.normal(size=(120, 2))
    design = np.hstack([x, *(np.eye(25)[each] for each in (level, *codes))])
    root = np.sqrt(weight)[:, None]
    wanted = values - design @ np.linalg.lstsq(root * design, root * values)[0]
    covariates = Covariates(x, np.ones(dense, bool), tuple(codes), ())
    Projection(covariates, weight, level=level).residualise(values)
    np.testing.assert_allclose(values, wanted, atol=1e-6)  # the solver is iterative


def test_levels_and_their_errors_match_two_way_fixed_effects():
    frame = movers(0, 240, 40, moving=0.9)
    table = rate(frame, baseline="level:0", score="plugin").table
    design = pd.get_dummies(frame[["teacher", "school"]].astype("category"), drop_first=True)
    peer = sm.OLS(frame["y"], design.assign(x=frame["x"], one=1).astype(float)).fit()
    teachers = peer.params.index.str.startswith("teacher")
    np.testing.assert_allclose(table["unshrunk"][1:], peer.params[teachers], atol=1e-6)
    # Each level has its own noise here, where least squares has one for all.
    ratio = table["std_error"][1:].to_numpy() / peer.bse[teachers]
    assert ratio.median() == pytest.approx(1, abs=0.07)
    assert ratio.between(0.8, 1.25).all()


def test_a_vector_matches_pyfixest_with_a_category_absorbed_and_clusters():
    import pyfixest

    rng = np.random.default_rng(0)
    patient = np.repeat(np.arange(3000), rng.geometric(0.4, 3000))
    diagnosis = rng.integers(300, size=3000)[patient]
    illness, x = rng.normal(size=300)[diagnosis], rng.normal(size=len(patient))
    habit = illness[:, None] + x[:, None] + rng.normal(size=(3000, 5))[patient]
    drugs = pd.DataFrame(1 * (habit + rng.normal(size=habit.shape) > 1)).add_prefix("d")
    y = illness + x + 0.5 * drugs["d0"] + rng.normal(size=3000)[patient] + rng.normal(size=len(x))
    frame = drugs.assign(y=y, x=x, patient=patient, diagnosis=diagnosis.astype(str))
    for cluster in ("patient", "diagnosis"):
        roles = {"treatment": list(drugs), "covariates": ["x", "diagnosis"], "cluster": cluster}
        roles |= {"outcome_model": "linear", "weighting": "residual"}
        table = estimate(frame, outcome="y", **roles).table
        formula = f"y ~ {' + '.join(drugs)} + x | diagnosis"
        peer = pyfixest.feols(formula, frame, vcov={"CRV1": cluster}, fixef_rm="none")
        np.testing.assert_allclose(table["unshrunk"], peer.coef()[:5], atol=1e-6)
        # We count the clusters that the category costs, and pyfixest the rows.
        np.testing.assert_allclose(table["std_error"], peer.se()[:5], rtol=0.05)


def test_teachers_in_a_school_that_nobody_leaves_are_not_estimable():
    frame = movers(1)
    island = movers(2, teachers=3, schools=1).assign(teacher=lambda f: f["teacher"] + 100)
    result = rate(pd.concat([frame, island.assign(school="island")]))
    lost = result.table[result.table["flag"] == "not estimable"]
    assert lost["treatment"].tolist() == ["100", "101", "102"]
    assert lost["note"].str.contains('absorbed by "school"').all()
    assert lost["n"].tolist() == [40] * 3 and lost["effect"].isna().all()
    assert result.diagnostics["rows"] == len(frame) + 120
    np.testing.assert_allclose(result.table["unshrunk"][:60], rate(frame).table["unshrunk"])


def test_the_indirect_estimand_loses_only_a_teacher_who_is_alone():
    pair = movers(2, teachers=2, schools=1).assign(teacher=lambda f: f["teacher"] + 100)
    alone = movers(3, teachers=1, schools=1).assign(teacher=200, school="rock")
    frame = pd.concat([movers(1), pair.assign(school="island"), alone])
    table = rate(frame, estimand="indirect").table
    assert table["treatment"][table["flag"] == "not estimable"].tolist() == ["200"]
    with pytest.raises(InputError, match='baseline "level:200" cannot be compared'):
        rate(frame, baseline="level:200")


def test_a_level_whose_covariate_is_never_recorded_is_not_estimable():
    frame = movers(1)
    frame.loc[frame["teacher"] == 7, "x"] = np.nan
    lost = rate(frame).table.query("flag == 'not estimable'")
    assert lost["treatment"].tolist() == ["7"]
    assert '"x" is missing' in lost["note"].item()


def test_a_category_within_the_levels_absorbs_them_all():
    frame = movers(1).assign(school=lambda f: (2 * f["teacher"] + f.index % 2).astype(str))
    result = rate(frame)
    assert (result.table["flag"] == "not estimable").all()
    assert result.table["n"].sum() == len(frame)
    assert 'absorbed by "school"' in result.warnings[0]


@pytest.mark.parametrize(("ages", "years"), [(6, 5), (40, 12), (50, 40)])
def test_age_and_year_absorb_the_year_of_birth(ages, years):
    rng = np.random.default_rng(0)
    age, year, sex = rng.integers([ages, years, 2], size=(8000, 3)).T
    frame = pd.DataFrame({"age": age, "year": year, "sex": sex}).astype(str)
    frame = frame.assign(born=year - age, y=3 * age / ages + rng.normal(size=8000))
    table = rate(frame, treatment="born", covariates=["sex", "age", "year"]).table
    assert (table["flag"] == "not estimable").all()
    assert table["note"].str.contains('absorbed by "age" and "year" together').all()


@settings(max_examples=20, derandomize=True, deadline=None)
@given(st.integers(0, 10**6), st.integers(30, 90))
def test_two_levels_are_compared_only_if_the_design_determines_their_difference(seed, rows):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(rng.integers([12, 16, 16], size=(rows, 3)), columns=["level", "a", "b"])
    frame = frame.astype(str).assign(y=rng.normal(size=rows))
    design = pd.get_dummies(frame[["level", "a", "b"]], dtype=float)
    unseen = pd.DataFrame(null_space(design), design.columns).filter(like="level_", axis=0)
    sets = unseen.round(7).add(0).groupby(list(unseen)).ngroup()
    table = rate(frame, treatment="level", covariates=["a", "b"]).table
    compared = "level_" + table["treatment"][table["flag"] != "not estimable"]
    assert sets[compared].nunique() <= 1
    assert (len(compared) == len(sets)) == (sets.nunique() == 1)


def test_a_long_thin_chain_of_movers_still_links_every_teacher():
    rng = np.random.default_rng(0)
    teacher = np.repeat(np.arange(1500), 6)
    school = teacher + np.arange(len(teacher)) % 2
    frame = pd.DataFrame({"school": school, "x": rng.integers(40, size=len(teacher))}).astype(str)
    frame = frame.assign(teacher=teacher, y=rng.normal(size=len(teacher)))
    options = {"outcome": "y", "treatment": "teacher", "covariates": ["x", "school"]}
    assert not sample_of(frame, **options).uncompared


def test_one_row_in_thousands_links_two_sets_of_teachers():
    teacher, rng = np.repeat(np.arange(4), 5_000), np.random.default_rng(0)
    school = teacher // 2 * 2 + rng.integers(2, size=len(teacher))
    frame = pd.DataFrame({"teacher": teacher, "school": school.astype(str)})
    frame["y"] = rng.normal(size=len(frame))
    options = {"outcome": "y", "treatment": "teacher", "covariates": ["school"]}
    assert len(sample_of(frame, **options).uncompared) == 2
    frame.loc[0, "school"] = "3"
    assert not sample_of(frame, **options).uncompared


@pytest.mark.parametrize(("arms", "blocks"), [(2, 6), (2, 20), (3, 30), (20, 15)])
def test_a_design_in_blocks_gets_the_errors_of_the_analysis_of_variance(arms, blocks):
    rng = np.random.default_rng(0)
    block, arm = np.divmod(np.arange(arms * blocks), arms)
    y = 2 * rng.normal(size=blocks)[block] + rng.normal(size=len(arm))
    frame = pd.DataFrame({"arm": arm, "block": block.astype(str), "y": y})
    result = rate(frame, treatment="arm", covariates=["block"], baseline="level:0")
    peer = sm.OLS.from_formula("y ~ block + C(arm)", frame).fit()
    error = result.table["std_error"][1:].mean()
    assert error == pytest.approx(peer.bse.iloc[-1], rel=0.1)
    joint = sm.stats.anova_lm(peer)["PR(>F)"]["C(arm)"]
    assert result.diagnostics["joint_p_value"] == pytest.approx(joint, abs=0.03)


def test_a_column_of_rounding_errors_is_given_no_effects():
    rng = np.random.default_rng(0)
    absorber = Absorber(np.zeros(4000, int), [rng.integers(200, size=4000)], np.ones(4000))
    assert abs(absorber.solve(1e-14 * rng.normal(size=(201, 1)), np.zeros(1))).max() < 1e-15


@pytest.mark.parametrize("sites", [12, 200])
@pytest.mark.parametrize("model", ["linear", "boosting"])
def test_components_that_the_sites_absorb_are_not_estimable(sites, model):
    rng = np.random.default_rng(0)
    site, coin = rng.integers(sites, size=4000), rng.integers(2, size=(2, 4000))
    policy = site % 2
    treatment = {
        "policy": policy,
        "arm": coin[0],
        "a": policy * coin[1],
        "b": policy * ~coin[1] % 2,
    }
    y = 0.5 * coin[0] + rng.normal(size=sites)[site] + rng.normal(size=4000)
    frame = pd.DataFrame(treatment).assign(site=site.astype(str), y=y)
    roles = {"outcome": "y", "covariates": ["site"], "outcome_model": model}
    table = estimate(frame, treatment=["policy", "arm"], **roles).table
    assert table["flag"].tolist() == ["not estimable", "above"]
    assert 'absorbed by "site"' in table["note"][0]
    assert table["unshrunk"][1] == pytest.approx(0.5, abs=0.1)
    # Everyone under the policy gets a or b, so only their difference is known.
    table = estimate(frame, treatment=["a", "b", "arm"], **roles).table
    assert table["flag"].tolist() == ["not estimable", "not estimable", "above"]
    assert estimate(frame, treatment=["policy"], **roles).table["effect"].isna().all()


def test_pairs_of_rows_do_not_fool_the_tuning():
    rng = np.random.default_rng(0)
    pair, drugs = np.arange(4000) // 2, pd.DataFrame(rng.integers(2, size=(4000, 40)))
    y = rng.normal(size=2000)[pair] + 0.5 * drugs[0] + rng.normal(size=4000)
    frame = drugs.add_prefix("d").assign(pair=pair.astype(str), y=y)
    roles = {"treatment": list(frame)[:40], "covariates": ["pair"], "outcome_model": "linear"}
    assert 1 <= np.count_nonzero(estimate(frame, outcome="y", **roles).table["subset"]) <= 3
