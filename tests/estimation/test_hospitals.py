"""Other endings, crossed clusters, grouped rows, and a publisher's own rule."""

import numpy as np
import pandas as pd
import pyfixest
import pytest
from crossings_of_options import records
from parts import screened
from scipy import stats
from scipy.special import expit
from statsmodels.duration.survfunc import CumIncidenceRight

from manyarms.estimation import InputError, estimate
from manyarms.estimation.families.amounts import Amounts

LINEAR = {"outcome_model": "linear"}


@pytest.mark.filterwarnings("ignore::RuntimeWarning:statsmodels")
def test_with_no_covariates_the_risk_is_aalen_and_johansens():
    frame, options = records("competing", coarse=True)
    table = estimate(frame, **options | {"covariates": []}, baseline=0.0).table
    for (_, own), ours in zip(frame.groupby("level"), table.itertuples(), strict=True):
        fit = CumIncidenceRight(own["days"], own["y"] + 2 * own["left"])
        assert ours.unshrunk == pytest.approx(fit.cinc[0][fit.times <= 8][-1], abs=1e-9)
        assert ours.std_error == pytest.approx(fit.cinc_se[0][fit.times <= 8][-1], rel=0.3)


@pytest.mark.parametrize("treatment", ["level", ["w", "month"]])
def test_with_no_competing_event_the_option_changes_nothing(treatment):
    frame, options = records("survival")
    options |= {"treatment": treatment} | LINEAR
    given = estimate(frame.assign(left=0), **options, competing="left")
    pd.testing.assert_frame_equal(given.table, estimate(frame, **options).table, check_exact=True)


def stays(seed, n=20_000, quicker=0.0):
    """Transfers hide the ending, most of all for the very ill, which no smooth model would say."""
    rng = np.random.default_rng(seed)
    x, level, drug = rng.normal(size=n), rng.integers(10, size=n), rng.random(n) < 0.3
    dying, leaving = np.exp(-3 + x), np.exp(-1.5 - 0.8 * x + quicker * (level - 4.5))
    times = rng.exponential(size=(3, n)) / [dying, leaving * 2**drug, 0.02 + 0.3 * (x > 0.5)]
    frame = pd.DataFrame({"x": x, "level": level, "drug": drug, "days": times.min(axis=0)})
    frame = frame.assign(y=1 * (times.argmin(axis=0) == 0), left=1 * (times.argmin(axis=0) == 1))
    rates = [dying + leaving * factor for factor in (1, 2)]
    return frame, [np.mean(dying / rate * -np.expm1(-10 * rate)) for rate in rates]


TIMED = {
    "outcome": "y",
    "covariates": ["x"],
    "duration": "days",
    "horizon": 10,
    "competing": "left",
}


def test_a_drug_that_only_hastens_discharge_lowers_the_incidence_by_the_right_amount():
    frame, (without, given) = stays(0, 40_000)
    result = estimate(frame, treatment=["drug"], **TIMED | LINEAR)
    assert result.table["unshrunk"][0] == pytest.approx(
        given - without, abs=2.5 * result.table["std_error"][0]
    )
    assert result.baseline == pytest.approx(without, abs=0.008)


@pytest.mark.parametrize("quicker", [0.0, 0.06])
def test_a_warning_says_when_the_competing_event_itself_differs(quicker):
    result = estimate(stays(1, 8000, quicker)[0], treatment="level", **TIMED | LINEAR)
    assert any('"left" itself differs' in each for each in result.warnings) == bool(quicker)


def test_early_follow_up_is_bounded_by_those_still_at_risk():
    frame, options = records("competing", n=3000, k=3)
    cut = (frame["level"] == "L0") & (frame["days"] > 4)
    frame.loc[cut, ["days", "y", "left"]] = 4, 0, 0
    own = frame[frame["level"] == "L0"]
    row = estimate(frame, **options | {"covariates": []}, baseline=0.0).table.iloc[0]
    fit = CumIncidenceRight(own["days"], own["y"] + 2 * own["left"])
    assert "follow-up ends early" in row["note"]
    assert 0 < row["ci_low"] < fit.cinc[0][-1]
    assert 1 - fit.cinc[1][-1] < row["ci_high"] < 1 - fit.cinc[1][-1] / 2


def crossed(seed, n=6000):
    rng = np.random.default_rng(seed)
    site, month = rng.integers(60, size=n), rng.integers(48, size=n)
    shared = rng.normal(size=(60, 4))[site] + rng.normal(size=(48, 4))[month]
    frame = pd.DataFrame(0.6 * shared + rng.normal(size=(n, 4)), columns=["a", "b", "x", "y"])
    return frame.assign(site=site, month=month, level=np.digitize(frame["a"], [-0.5, 0.5]))


TWO_WAYS = {"outcome": "y", "covariates": ["x"], "cluster": "site", "second_cluster": "month"}


@pytest.mark.parametrize("seed", [0, 2])
def test_two_way_errors_match_pyfixest(seed):
    """Not to the digit: each has its own correction for few clusters, of a few percent."""
    frame, ways = crossed(seed), {"CRV1": "site+month"}
    ours = estimate(frame, treatment=["a", "b"], **TWO_WAYS | LINEAR, weighting="residual").table
    theirs = pyfixest.feols("y ~ a + b + x", frame, vcov=ways)
    np.testing.assert_allclose(ours["unshrunk"], theirs.coef()[["a", "b"]], atol=1e-8)
    np.testing.assert_allclose(ours["std_error"], theirs.se()[["a", "b"]], rtol=0.04)
    ours = estimate(frame, treatment="level", **TWO_WAYS | LINEAR, baseline="level:0").table
    theirs = pyfixest.feols("y ~ C(level) + x", frame, vcov=ways).se().filter(like="level")
    np.testing.assert_allclose(ours["std_error"][1:], theirs, rtol=0.12)


def test_only_crossed_columns_of_a_compound_cluster_are_pointed_to_second_cluster():
    frame = crossed(0, 1000).assign(
        bay=lambda rows: rows["site"] * 4 + rows["month"] % 4, room=np.arange(1000) % 7
    )
    for columns, is_said in (
        (["site", "month"], True),
        (["site", "bay"], False),
        (["site", "room"], False),
    ):
        said = estimate(frame, outcome="y", treatment=["a"], cluster=columns).warnings
        assert any("second_cluster" in each for each in said) == is_said


@pytest.mark.parametrize("size", ["trials", "exposure"])
def test_grouping_the_same_patients_invents_no_overdispersion(size):
    rng, n = np.random.default_rng(0), 60_000
    level, quality = rng.integers(20, size=n), np.linspace(-0.7, 0.7, 20)
    band = rng.binomial(3, expit(quality[level]))
    each = pd.DataFrame({"level": level, "band": band.astype(str), "of": 1})
    each["y"] = 1 * (rng.random(n) < expit(-3.5 + 0.6 * band + quality[level]))
    grouped = each.groupby(["level", "band"], as_index=False).sum()
    options = {"outcome": "y", "treatment": "level", "covariates": ["band"], size: "of"} | LINEAR
    first, second = (estimate(x, **options, estimand="indirect").table for x in (each, grouped))
    assert (second["std_error"] / first["std_error"]).median() == pytest.approx(1.03, abs=0.1)


def mid_p(events, distribution):
    upper = distribution.sf(events) + distribution.pmf(events) / 2
    return 2 * np.minimum(upper, 1 - upper)


@pytest.mark.parametrize("rows", [1, 4])
def test_a_publishers_rule_is_the_exact_poisson_test_at_its_alpha(rows):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(
        {"level": np.arange(200 * rows) % 200, "expected": rng.uniform(1, 30, 200 * rows)}
    )
    frame["y"] = rng.poisson(frame["expected"] * rng.lognormal(0, 0.4, len(frame)))
    options = {"outcome": "y", "treatment": "level", "exposure": "expected", "baseline": 1}
    result = estimate(frame, **options, overdispersion=False, flag_by="p_value", alpha=0.1)
    table, sums = result.table, frame.groupby("level").sum()
    wanted = mid_p(sums["y"], stats.poisson(sums["expected"]))
    np.testing.assert_allclose(table["p_value"], wanted, atol=1e-5)
    assert (table["flag"] != "not distinguishable").tolist() == (wanted < 0.1).tolist()
    assert ((table["ci_low"] * table["ci_high"] > 0) == (wanted < 0.05)).all()
    assert (estimate(frame, **options).table["std_error"] > table["std_error"]).mean() > 0.9


def test_without_overdispersion_trials_are_binomial():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"level": np.arange(200) % 20, "of": 50})
    frame["y"] = rng.binomial(50, rng.beta(3, 7, 200))
    options = {"outcome": "y", "treatment": "level", "trials": "of", "baseline": 0.3}
    ours = estimate(frame, **options, overdispersion=False).table["p_value"]
    np.testing.assert_allclose(
        ours, mid_p(frame.groupby("level")["y"].sum(), stats.binom(500, 0.3)), atol=1e-6
    )


def test_a_control_event_that_takes_time_is_not_called_bias_but_an_earlier_one_is():
    rng, n = np.random.default_rng(0), 6000
    level = rng.integers(10, size=n)
    end, (event, other) = (
        rng.exponential(np.geomspace(0.5, 4, 10)[level]),
        rng.exponential(3, (2, n)),
    )
    frame = pd.DataFrame({"level": level, "y": 1 * (event < end), "days": np.minimum(event, end)})
    frame = frame.assign(
        during=1 * (other < frame["days"]),
        before=1 * (rng.random(n) < 0.1 + 0.1 * (level % 3 == 1)),
    )
    options = {"outcome": "y", "treatment": "level", "duration": "days", "horizon": 1}
    during, before = (estimate(frame, **options, control_outcome=x) for x in ("during", "before"))
    assert "how long people are followed may be the cause" in during.warnings[0]
    assert (during.facts["control"], before.facts["control"]) == ("cannot tell", "shows bias")


def test_the_control_outcome_keeps_the_false_discovery_rate_under_any_rule():
    frame, options = records("plain", n=2000, k=100)
    frame["before"] = np.random.default_rng(0).normal(size=2000)
    result = estimate(
        frame, **options | LINEAR, control_outcome="before", flag_by="p_value", alpha=0.2
    )
    assert result.diagnostics["control_flagged"] == 0


@pytest.mark.parametrize(
    ("change", "more", "said"),
    [
        ({"left": 1}, {}, "Only one event can end a duration"),
        ({"left": 2}, {}, "must be 0 or 1"),
        ({}, {"duration": None, "horizon": None}, "competing needs duration"),
        ({}, {"alpha": 1}, "alpha cannot be 1"),
        ({}, {"alpha": 0}, "alpha cannot be 0"),
        ({}, {"overdispersion": False}, "overdispersion is for counts and trials"),
        ({}, {"second_cluster": "month"}, "second_cluster needs cluster"),
        ({}, {"cluster": "ward", "second_cluster": "year"}, '"year" has 2 clusters'),
        ({}, {"cluster": "year", "second_cluster": "ward"}, '"year" has 2 clusters'),
    ],
)
def test_bad_input_is_refused_by_name(change, more, said):
    frame, options = records("competing")
    with pytest.raises(InputError, match=said):
        estimate(frame.assign(**change), **options | more)


def test_rows_with_no_known_ending_or_second_cluster_are_counted():
    frame, options = records("competing")
    frame = frame.assign(
        left=frame["left"].mask(frame.index < 20), month=frame["month"].mask(frame.index > 896)
    )
    result = estimate(frame, **options | LINEAR, cluster="ward", second_cluster="month")
    assert result.set_aside == {
        "no cluster": 3,
        "no word of the competing event": (frame["y"][:20] == 0).sum(),
    }


def costs(seed, share):
    rng = np.random.default_rng(seed)
    level, effect = rng.integers(100, size=6000), 0.3 * rng.normal(size=100)
    x = rng.normal(size=6000) + 0.3 * rng.normal(size=100)[level]
    y = np.exp(6 + 0.5 * x + effect[level]) * rng.lognormal(-0.5, 1, 6000)
    frame = pd.DataFrame({"level": level, "x": x, "y": y * (rng.random(6000) < share) / share})
    return frame, np.exp(6 + 0.5 * x).mean() * np.exp(effect)


def test_mostly_zero_costs_do_not_shift_the_effects():
    shifts = []
    for seed in range(4):
        frame, truth = costs(seed, 0.15)
        result = estimate(frame, outcome="y", treatment="level", covariates=["x"], **LINEAR)
        shifts.append((result.table["unshrunk"] - truth).mean() / np.median(truth) + 1)
    assert abs(np.mean(shifts)) < 0.08


def test_only_a_long_tail_of_many_values_makes_an_outcome_an_amount():
    frame = costs(0, 1)[0]
    wild = (50 + frame["x"]).mask(frame.index < 20, 99_999)
    for y, is_amount in [
        (frame["y"], True),
        (wild, False),
        (frame["y"] - 1e2, False),
        (frame["y"].clip(upper=5e3) // 1e3, False),
    ]:
        (family,) = screened(frame.assign(y=y), outcome="y", treatment="level").families
        assert isinstance(family, Amounts) == is_amount
