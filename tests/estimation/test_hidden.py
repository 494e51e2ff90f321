"""What was left out: the sensitivity figures, and the control outcome."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy.stats import t

from manyarms.estimation import InputError, estimate

ROLES = {"outcome": "y", "treatment": "school", "covariates": ["x", "z"], "outcome_model": "linear"}


def pupils(hidden, seed=0, n=4000, k=40):
    """Ability shows in both outcomes. With `hidden`, pupils sort on it."""
    rng = np.random.default_rng(seed)
    school = rng.integers(k, size=n)
    x, z = (rng.normal(size=n) + 0.5 * rng.normal(size=k)[school] for _ in range(2))
    ability = rng.normal(size=n) + hidden * rng.normal(size=k)[school]
    y = (
        0.8 * x
        + 0.1 * z
        + 0.7 * ability
        + 0.15 * rng.normal(size=k)[school]
        + 0.5 * rng.normal(size=n)
    )
    earlier = 0.5 * x + 0.7 * ability + 0.5 * rng.normal(size=n)
    return pd.DataFrame({"school": school, "x": x, "z": z, "y": y, "earlier": earlier})


def test_the_robustness_value_is_what_a_confounder_would_need():
    rng, frame = np.random.default_rng(0), pupils(0)
    frame["a"], frame["b"] = 1.0 * (rng.normal(size=4000) < frame["x"]), rng.normal(size=4000)
    frame["y"] += 0.3 * frame["a"]
    result = estimate(frame, **ROLES | {"treatment": ["a", "b"], "weighting": "residual"})
    row, freedom = result.table.iloc[0], 4000 - 5
    spare = abs(row["unshrunk"] / row["std_error"]) / np.sqrt(freedom)
    spare -= t.ppf(0.975, freedom - 1) / np.sqrt(freedom - 1)
    assert row["robustness_value"] == pytest.approx(
        (np.sqrt(spare**4 + 4 * spare**2) - spare**2) / 2
    )
    assert result.table["robustness_value"][1] == 0

    # A confounder of just that strength leaves the effect on the edge of significance.
    share, others = row["robustness_value"], sm.add_constant(frame[["b", "x", "z"]])
    treated = sm.OLS(frame["a"], others).fit().resid
    rest = sm.OLS(frame["y"], others.assign(a=frame["a"])).fit().resid
    free = sm.OLS(rng.normal(size=4000), others.assign(a=frame["a"], y=frame["y"])).fit().resid
    parts = np.array([each / each.std() for each in (treated, rest, free)])
    confounder = np.sqrt([share, share * (1 - share), (1 - share) ** 2]) @ parts
    adjusted = sm.OLS(frame["y"], others.assign(a=frame["a"], u=confounder)).fit()
    assert adjusted.tvalues["a"] == pytest.approx(1.96, abs=0.25)
    assert result.facts["strongest"] == "x"


def test_the_hidden_gap_is_in_units_of_the_adjustment():
    result = estimate(pupils(0), **ROLES)
    table = result.table
    moved = np.std(table["observed"] - table["unshrunk"])
    distance = np.maximum(np.maximum(table["ci_low"], -table["ci_high"]), 0)
    np.testing.assert_allclose(table["hidden_gap"], distance / moved)
    assert distance.any() and result.facts["strongest"] == "x"
    assert result.diagnostics["strongest_gap"] == pytest.approx(1, abs=0.1)


def test_a_planted_confounder_is_caught():
    result = estimate(pupils(0.5), **ROLES, control_outcome="earlier")
    assert result.diagnostics["control_flagged"] > 5
    assert result.diagnostics["control_slope"] == pytest.approx(0.85, abs=0.2)
    assert "shows bias" in result.warnings[0]
    marked = result.table["note"].str.contains("control outcome")
    assert marked.sum() == result.diagnostics["control_flagged"]
    plain = estimate(pupils(0.5), **ROLES).table
    pd.testing.assert_frame_equal(result.table.drop(columns="note"), plain.drop(columns="note"))


@pytest.mark.parametrize("covariates", [["x", "z"], ["x", "z", "earlier"]])
def test_with_nothing_hidden_the_control_is_quiet(covariates):
    roles = ROLES | {"covariates": covariates, "control_outcome": "earlier"}
    figures = pd.DataFrame(estimate(pupils(0, seed), **roles).diagnostics for seed in range(30))
    assert (figures["control_flagged"] > 0).mean() <= 0.1
    assert abs(figures["control_slope"].mean()) < 0.05  # though the outcomes' noise is correlated


def test_a_control_may_be_missing_for_some():
    frame = pupils(0.5).assign(earlier=lambda rows: rows["earlier"].mask(rows.index % 3 == 0))
    result = estimate(frame, **ROLES, control_outcome="earlier")
    assert result.diagnostics["rows"] == 4000 and result.diagnostics["control_flagged"] > 5
    with pytest.raises(InputError, match="control_outcome cannot be fitted"):
        estimate(frame.assign(earlier=1), **ROLES, control_outcome="earlier")
