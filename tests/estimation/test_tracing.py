"""Each figure can be traced: to its rows, to its covariates, and from the textbook's."""

import copy
import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from crossings_of_options import FAMILIES, records
from scipy import stats
from scipy.special import expit

from manyarms.estimation import InputError, estimate

LINEAR = {"outcome_model": "linear"}
QUESTIONS = [
    {},
    {"estimand": "indirect"},
    {"scale": "log"},
    {"estimand": "indirect", "scale": "log"},
]
CROSSED = [(x, y) for x in FAMILIES for y in QUESTIONS if x != "plain" or "scale" not in y]


@pytest.mark.parametrize(("family", "question"), CROSSED)
def test_the_rows_and_the_covariates_add_up_to_the_table(family, question):
    frame, options = records(family)
    frame = frame.assign(y=frame["y"].mask(frame.index < 7)).set_axis(
        [f"r{j}" for j in frame.index]
    )
    result = estimate(frame, **options | question | LINEAR, sample_weight="w")
    table, rows = result.table.set_index("treatment"), result.rows
    assert list(rows) == ["treatment", "expected", "weight", "contribution"]
    assert rows["treatment"].equals(frame["level"][7:].rename("treatment"))
    sums = rows.groupby("treatment")[["weight", "contribution"]].sum()
    np.testing.assert_allclose(
        sums, table[["unshrunk"]].assign(one=1)[["one", "unshrunk"]], atol=1e-9
    )
    moved = table["unshrunk"]
    if (options | question).get("scale") == "log":
        moved = np.expm1(moved) * (result.baseline + table["expected"].fillna(0))
    whole = result.baseline + moved - table["observed"]
    np.testing.assert_allclose(result.adjustments.sum(axis=1), whole, atol=1e-9)
    assert table["regression"].notna().all() == (family != "competing")


def test_a_row_contributes_its_weight_times_its_surprise_and_expected_is_at_the_baseline():
    frame, options = records("plain")
    result = estimate(frame, **options, baseline="L3")
    rows = result.rows
    np.testing.assert_allclose(
        rows["contribution"], rows["weight"] * (frame["y"] - rows["expected"]), atol=1e-9
    )
    assert rows["expected"].mean() == pytest.approx(result.baseline)


def test_the_named_baseline_does_just_as_expected_though_its_intake_is_unusual():
    frame, options = records("0/1", n=4000)
    rng, is_named = np.random.default_rng(0), frame["level"] == "L3"
    frame["x"] = frame["x"].where(~is_named, frame["x"] / 4)
    frame["y"] = 1 * (rng.random(4000) < expit(2 * frame["x"] + 1.5 * is_named - 1))
    rows = estimate(frame, **options | LINEAR, baseline="L3").rows[is_named]
    surprise = rows["weight"] @ (frame["y"][is_named] - rows["expected"])
    assert surprise == pytest.approx(0, abs=1e-6)


def test_groups_periods_and_levels_that_cannot_be_compared_keep_their_rows():
    frame, options = records("plain", n=1600)
    frame = frame.assign(half=np.arange(1600) % 2).set_axis(np.arange(1600) // 3)
    frame.loc[frame["level"] == "L0", "kind"] = "own"
    result = estimate(frame, **options | LINEAR, by="half", period="year")
    rows, keys = result.rows, ["half", "period", "treatment"]
    assert rows.index.equals(frame.index)
    np.testing.assert_array_equal(rows[keys], frame[["half", "year", "level"]].astype(str))
    table = result.table.set_index(keys)
    sums = rows.groupby(keys)["contribution"].sum(min_count=1)
    np.testing.assert_allclose(sums[table.index], table["unshrunk"], atol=1e-9)
    assert result.adjustments.index.equals(table.index)
    assert result.adjustments["x"].isna().equals(table["unshrunk"].isna().rename("x"))
    pair = result.compare((1, "L1"), (1, 0, "L1"))
    own = table.loc[[("1", "1", "L1"), ("1", "0", "L1")]]
    assert pair["difference"] == pytest.approx(-own["unshrunk"].diff().iloc[1])
    assert pair["std_error"] == pytest.approx(np.linalg.norm(own["std_error"]), rel=0.02)
    for wrong, said in [
        ("L1", "tuple"),
        ((1, "L0"), "not estimable"),
        ((1, "L22"), "Did you mean"),
    ]:
        with pytest.raises(InputError, match=said):
            result.compare(wrong, (1, "L2"))


def test_each_covariate_is_credited_with_its_own_curve():
    rng, n = np.random.default_rng(0), 8000
    level = rng.integers(20, size=n)
    x, z, idle = rng.normal(size=(3, n)) + 0.4 * rng.normal(size=(3, 20))[:, level]
    x *= np.linspace(0.6, 1.4, 20)[level]
    frame = pd.DataFrame(
        {"level": level, "x": x, "z": z, "idle": idle, "code": rng.integers(8, size=n) + 2 * level}
    )
    truth = pd.DataFrame({"x": np.abs(x), "z": 0.5 * z, "code": rng.normal(size=50)[frame["code"]]})
    frame = frame.assign(
        y=truth.sum(axis=1) + 0.3 * rng.normal(size=n), code=frame["code"].astype(str)
    )
    parts = estimate(
        frame, outcome="y", treatment="level", covariates=["x", "z", "idle", "code"]
    ).adjustments
    wanted = (truth.mean() - truth.groupby(level).mean()).set_axis(parts.index)
    assert ((parts[list(wanted)] - wanted).std() < 0.25 * wanted.std()).all()
    assert parts["idle"].std() < 0.01


def test_a_rate_magnifies_what_the_covariates_do_to_it():
    frame, options = records("counts", n=6000)
    frame["y"] *= np.where(frame["level"] == "L0", 6, 1)
    parts = estimate(frame, **options | LINEAR).adjustments.loc["L0"]
    assert abs(parts["(the rest)"]) < 0.5 * abs(parts.sum())


def design(frame, large):
    columns = frame[["x", "z"]].join(pd.get_dummies(frame["kind"], drop_first=True, dtype=float))
    if large:
        columns = columns.join(
            pd.get_dummies(frame["ward"].astype(str), drop_first=True, dtype=float)
        )
    return columns.to_numpy(), pd.get_dummies(frame["level"], dtype=float)


@pytest.mark.parametrize("large", [False, True])
@pytest.mark.parametrize("family", ["plain", "0/1", "counts", "trials", "costs"])
def test_regression_is_statsmodels_fit_standardised(family, large):
    frame, options = records(family, n=6000, k=140 if family == "counts" else 9)
    options["covariates"] += ["ward"] * large
    frame["ward"] = frame["ward"].astype(str)
    result = estimate(frame, **options | LINEAR, sample_weight="w", baseline="L1")
    columns, levels = design(frame, large)
    size = frame["size"] if family in ("counts", "trials") else 1
    kind = {"plain": "Gaussian", "0/1": "Binomial", "trials": "Binomial"}.get(family, "Poisson")
    model = sm.GLM(
        frame["y"] / size,
        np.c_[columns, levels],
        getattr(sm.families, kind)(),
        var_weights=frame["w"] * size,
    )
    slopes, intercepts = np.split(model.fit(tol=1e-13).params.to_numpy(), [columns.shape[1]])
    means = [
        np.average(model.family.link.inverse(columns @ slopes + x), weights=frame["w"] * size)
        for x in intercepts
    ]
    means = pd.Series(np.log(means) if family == "costs" else means, levels.columns)
    ours = result.table.set_index("treatment")["regression"]
    np.testing.assert_allclose(ours, (means - means["L1"])[ours.index], rtol=0, atol=1e-8)


def test_regression_is_coxs_for_survival():
    frame, options = records("survival")
    ours = estimate(frame, **options | LINEAR, baseline="L0").table["regression"]
    columns, levels = design(frame, False)
    days, ended = np.minimum(frame["days"], 8), frame["y"] * (frame["days"] <= 8)
    every = np.c_[columns, levels.iloc[:, 1:]]
    slopes = sm.PHReg(days, every, ended).fit().params
    hazard = sum(1 / np.exp(every @ slopes)[days >= day].sum() for day in days[ended == 1])
    risks = [
        np.mean(-np.expm1(-hazard * np.exp(columns @ slopes[:4] + x))) for x in (0, *slopes[4:])
    ]
    np.testing.assert_allclose(ours, np.subtract(risks, risks[0]), atol=1e-5)


def test_regression_gives_a_level_with_no_events_none_and_leaves_the_others_alone():
    frame, options = records("0/1")
    frame.loc[frame["level"] == "L0", "y"], frame.loc[frame["level"] == "L1", "y"] = 0, 1
    ours = estimate(frame, **options | LINEAR, baseline=0.0).table["regression"]
    rest = frame[~frame["level"].isin(["L0", "L1"])]
    fit = (
        sm.Logit(rest["y"], np.hstack(design(rest, False))).fit(disp=0, tol=1e-12).params.to_numpy()
    )
    wanted = [expit(design(frame, False)[0] @ fit[:4] + x).mean() for x in fit[4:]]
    np.testing.assert_allclose(ours, [0, 1, *wanted], atol=1e-8)


def test_regression_for_the_indirect_estimand_is_observed_less_expected_in_an_average_level():
    frame, options = records("counts")
    ours = estimate(frame, **options | LINEAR, estimand="indirect", scale="log").table["regression"]
    columns, levels = design(frame, False)
    fit = sm.GLM(
        frame["y"], np.c_[columns, levels], sm.families.Poisson(), exposure=frame["size"]
    ).fit(tol=1e-13)
    expected = frame["size"] * np.exp(columns @ fit.params[:4])
    expected *= frame["y"].sum() / expected.sum()
    np.testing.assert_allclose(ours, np.log((frame["y"] @ levels) / (expected @ levels)), atol=1e-8)


@pytest.mark.parametrize("scale", ["difference", "log"])
def test_regression_gives_a_vector_its_slopes_and_ignores_measurement_error(scale):
    frame, options = records("counts")
    frame = frame.assign(on=1 * (frame["w"] > 2), dose=frame["month"] + 5 * frame["x"])
    options |= {"treatment": ["on", "dose"], "scale": scale, "reliability": {"x": 0.8}}
    ours = estimate(frame, **options | LINEAR).table["regression"]
    columns = sm.add_constant(np.c_[frame[["on", "dose"]], design(frame, False)[0]])
    family = sm.families.Poisson() if scale == "log" else sm.families.Gaussian()
    fit = sm.GLM(frame["y"] / frame["size"], columns, family, var_weights=frame["size"]).fit(
        tol=1e-13
    )
    np.testing.assert_allclose(ours, fit.params[1:3], rtol=0, atol=1e-8)


@pytest.mark.parametrize("more", [{}, {"cluster": "ward"}, {"estimand": "indirect"}])
def test_compare_takes_out_what_two_levels_share(more):
    frame, options = records("plain", n=3000, k=2 if "estimand" in more else 6)
    rng = np.random.default_rng(0)
    frame["y"] += 3 * rng.normal(size=40)[frame["ward"]] * ("cluster" in more)
    # A covariate that hardly varies within levels moves L0 and L1 alike, and far from the rest.
    frame["peers"] = 1.0 * frame["level"].isin(["L0", "L1"]) + 0.02 * rng.normal(size=3000)
    options["covariates"] = [] if "estimand" in more else [*options["covariates"], "peers"]
    result = estimate(frame, **options | LINEAR | more)
    pair, turned = result.compare("L0", "L1"), result.compare("L1", "L0")
    named = estimate(
        frame, **options | LINEAR, cluster=more.get("cluster"), baseline="L1"
    ).table.iloc[0]
    assert pair["difference"] == pytest.approx(named["unshrunk"], abs=0.02)
    assert pair["std_error"] == pytest.approx(named["std_error"], rel=0.03)
    assert np.linalg.norm(result.table["std_error"][:2]) != pytest.approx(
        pair["std_error"], rel=0.2
    )
    np.testing.assert_allclose(turned, pair.iloc[[0, 1, 3, 2, 4]] * [-1, 1, -1, -1, 1])
    assert (pair["p_value"] < 0.05) == (pair["ci_low"] * pair["ci_high"] > 0)


def test_compare_of_two_rates_is_near_newcombes_and_of_two_ratios_the_log_of_theirs():
    frame = pd.DataFrame({"level": [*"abcde"], "y": [0, 9, 20, 8, 9], "of": [50, 60, 80, 50, 50]})
    options = {"outcome": "y", "treatment": "level", "trials": "of"}
    pair = estimate(frame, **options).compare("b", "a")
    theirs = sm.stats.confint_proportions_2indep(9, 60, 0, 50, method="newcomb")
    np.testing.assert_allclose(pair[["ci_low", "ci_high"]], theirs, atol=0.02)
    ratio = estimate(frame, **options, scale="log").compare("c", "b")
    assert ratio["difference"] == pytest.approx(np.log(20 / 80 / (9 / 60)))
    assert ratio["std_error"] == pytest.approx(np.sqrt(1 / 20 - 1 / 80 + 1 / 9 - 1 / 60), rel=0.06)
    assert ratio["p_value"] == pytest.approx(
        stats.chi2_contingency([[20, 60], [9, 51]], False)[1], abs=0.05
    )


def test_a_saved_result_holds_no_record_and_a_vector_has_no_rows():
    frame, options = records("plain")
    result = estimate(frame, **options | LINEAR)
    saved = pickle.dumps(result)
    assert frame["y"].to_numpy()[5].tobytes() not in saved
    again = pickle.loads(saved)
    assert again.adjustments.equals(result.adjustments)
    assert again.compare("L0", "L1").equals(result.compare("L0", "L1"))
    assert copy.deepcopy(result).rows.equals(result.rows)
    with pytest.raises(InputError, match="keeps no individual records"):
        _ = again.rows
    with pytest.raises(InputError, match="needs a treatment with levels"):
        _ = estimate(frame, outcome="y", treatment=["x", "z"]).rows
