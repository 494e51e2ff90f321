"""`estimate` for a treatment with levels, against a known truth and on data as it comes."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.linear_model import LogisticRegression, Ridge

from manyarms.estimation import estimate
from manyarms.estimation.simulation.scenarios import CASE_MIX_ROOT, schools
from manyarms.estimation.simulation.truth import effect_errors

CASE = schools(6000, 30, active=0.2, seed=1)
SMALL = schools(600, 12, active=0.3, seed=2).frame


def fit(frame, covariates=("prior", "attendance"), **options):
    options = {"outcome_model": "linear", "treatment": "school"} | options
    return estimate(frame, outcome="score", covariates=covariates, **options)


@pytest.mark.parametrize(
    "options",
    [
        {"outcome_model": "boosting"},
        {"method": "lasso"},
        {"method": "bayes"},
        {"weighting": "propensity"},
        {"score": "plugin"},
        {"outcome_model": Ridge(), "propensity_model": LogisticRegression()},
        {"baseline": "mean", "level_weights": "equal"},
    ],
    ids=str,
)
def test_adjustment_removes_most_of_the_raw_error(options):
    result = fit(CASE.frame, CASE.covariates, **options)
    raw = CASE.frame.groupby("school")["score"].mean()
    assert effect_errors(CASE, result)["true_error"] < 0.08 * ((raw - CASE.truth) ** 2).mean()


def test_without_covariates_the_estimates_are_the_levels_means():
    result = fit(SMALL, (), baseline=0, outcome_model="boosting")
    means = SMALL.groupby("school")["score"].mean()[result.table["treatment"]]
    np.testing.assert_allclose(result.table["unshrunk"], means, atol=1e-10)


def test_a_level_as_baseline_has_no_effect():
    table = fit(SMALL, baseline="school 3").table.set_index("treatment")
    assert table.loc["school 3", ["unshrunk", "effect"]].tolist() == [0, 0]


@settings(max_examples=10)
@given(st.floats(-1e4, 1e4), st.floats(1e-3, 1e3))
def test_units_and_origins_do_not_matter(shift, scale):
    moved = SMALL.assign(score=shift + scale * SMALL["score"], prior=1980 + 7 * SMALL["prior"])
    plain, table = fit(SMALL).table, fit(moved).table
    # Looser than 1e-8: a shift of 1e4 on a scale of 1e-3 costs the inputs seven digits.
    for column in ("effect", "unshrunk", "std_error"):
        np.testing.assert_allclose(table[column] / scale, plain[column], atol=1e-5)


@pytest.mark.parametrize("kind", [int, float, str, "category"])
def test_labels_of_any_type_give_the_same_table(kind):
    numbers = SMALL["school"].str.removeprefix("school ").astype(int)
    table = fit(SMALL.assign(school=numbers.astype(kind))).table
    assert table["treatment"].tolist() == [str(number) for number in range(1, 13)]
    np.testing.assert_array_equal(table["effect"], fit(SMALL).table["effect"])


def test_without_trees_the_seed_changes_nothing():
    first, again, other = (fit(SMALL, outcome_model="boosting", seed=s).table for s in (1, 1, 2))
    pd.testing.assert_frame_equal(first, again)
    pd.testing.assert_frame_equal(first, other)


def test_rows_without_outcome_or_treatment_are_counted():
    frame = SMALL.copy()
    frame.loc[:9, "score"] = np.nan
    frame.loc[7:14, "school"] = None
    frame.loc[100:150, "prior"] = np.nan
    result = fit(frame)
    assert result.set_aside == {"no outcome": 10, "no treatment": 5}
    assert result.table["n"].sum() == 585
    assert any('"prior" is missing in 51 rows' in warning for warning in result.warnings)


def test_a_level_of_one_row_keeps_its_row_with_a_wide_interval():
    frame = SMALL.copy()
    frame.loc[0, "school"] = "alone"
    table = fit(frame).table.set_index("treatment")
    assert table["std_error"].idxmax() == "alone"
    assert "one row" in table.loc["alone", "note"]


def test_a_covariate_constant_within_levels_is_set_aside():
    frame = SMALL.assign(budget=SMALL["school"].str.len() + SMALL["school"].factorize()[0])
    result = fit(frame, ("prior", "attendance", "budget"))
    np.testing.assert_allclose(result.table["effect"], fit(SMALL).table["effect"])
    assert any("constant within levels" in warning for warning in result.warnings)


def test_a_category_with_many_values_is_adjusted_for():
    rng = np.random.default_rng(0)
    area = rng.integers(80, size=8000)
    wealth = np.linspace(-2, 2, 80)[area]
    school = np.digitize(wealth + rng.normal(0, 1.5, 8000), [-1, 0, 1])
    frame = pd.DataFrame({"school": school, "area": area.astype(str)})
    table = fit(frame.assign(score=wealth + rng.normal(0, 0.5, 8000)), ["area"]).table
    assert np.ptp(table["observed"]) > 1.5
    assert table["unshrunk"].abs().max() < 0.1


def test_levels_of_a_few_rows_do_not_fool_the_tuning():
    cases = (schools(5000, 1000, active=1, seed=seed) for seed in range(8))
    slopes = [fit(case.frame, case.covariates).diagnostics["forecast_slope"] for case in cases]
    assert np.mean(slopes) == pytest.approx(1, abs=0.25)  # one slope has an error of 0.2


def test_a_seed_gives_the_same_schools_on_every_processor():
    case_mix = schools(100, 4, seed=0).assignment[0, :3]
    assert case_mix == pytest.approx([0.42334312, 0.68760713, -0.3249564])
    assert pytest.approx(0.5 + 0.5 * np.eye(3)) == CASE_MIX_ROOT.T @ CASE_MIX_ROOT


def test_several_columns_can_name_a_level():
    frame = SMALL.assign(wing=np.arange(600) % 2)
    table = fit(frame, treatment=["school", "wing"], kind="levels").table
    assert table["treatment"][:2].tolist() == ["school 1 / 0", "school 1 / 1"]


def test_memory_does_not_grow_with_rows_times_levels():
    case = schools(20_000, 4000, seed=0)
    tracemalloc.start()
    fit(case.frame, weighting="propensity")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 20_000 * 4000  # one byte for each cell of an n-by-k array


def test_the_indirect_excess_is_observed_less_expected():
    frame = CASE.frame.assign(score=CASE.frame["score"] + 10)
    table = fit(frame, CASE.covariates, estimand="indirect", outcome_model="boosting").table
    np.testing.assert_allclose(table["excess"], table["observed"] - table["expected"], atol=1e-10)
    np.testing.assert_allclose(table["ratio"], table["observed"] / table["expected"])
    assert np.corrcoef(table["excess"], CASE.effect[table["treatment"]])[0, 1] > 0.9


def test_poor_overlap_is_noted_with_advice():
    case = schools(3000, 15, sorting=3.0, seed=0)
    result = fit(case.frame, case.covariates)
    assert result.table["note"].str.contains("extrapolation").mean() > 0.5
    assert any('"indirect"' in warning for warning in result.warnings)


def test_dense_effects_are_said_not_to_be_sparse_and_forecast_well():
    case = schools(20_000, 400, active=1, curved=False, seed=0)
    result = fit(case.frame, case.covariates)
    assert result.method == "bayes"
    assert result.diagnostics["looks_sparse"] == 0
    assert result.diagnostics["forecast_slope"] == pytest.approx(1, abs=0.12)
    lasso = fit(case.frame, case.covariates, method="lasso")
    assert any("do not look sparse" in warning for warning in lasso.warnings)
