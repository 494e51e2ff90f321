"""Covariates with measurement error."""

import numpy as np
import pandas as pd
import pytest
from parts import sample_of

from manyarms.estimation import InputError, estimate
from manyarms.estimation.nuisance.projection import Projection

ROLES = {"outcome": "y", "treatment": "school", "covariates": ["maths", "reading", "poor"]}
KNOWN = {"measurement_error": {"maths": "maths_error", "reading": 0.4}}


def pupils(n=6000, k=30, seed=0):
    """No school has an effect, and pupils sort on what the tests measure."""
    rng = np.random.default_rng(seed)
    school = rng.integers(k, size=n)
    maths = rng.normal(size=n) + 0.7 * rng.normal(size=k)[school]
    reading, error = 0.6 * maths + 0.8 * rng.normal(size=n), 0.35 + 0.1 * np.abs(maths)
    poor = 1.0 * (rng.normal(size=n) > maths / 2)
    return pd.DataFrame(
        {
            "school": school,
            "maths": maths + error * rng.normal(size=n),
            "maths_error": error,
            "reading": reading + 0.4 * rng.normal(size=n),
            "poor": poor,
            "y": 0.7 * maths + 0.2 * reading - 0.1 * poor + 0.3 * rng.normal(size=n),
        }
    )


FRAME = pupils()


def errors_in_variables(frame):
    """(W'W - the errors' part)^-1 W'y, with an indicator for each school. Fuller (1987), 3.1."""
    schools = pd.get_dummies(frame["school"], dtype=float).to_numpy()
    design = np.column_stack([frame[ROLES["covariates"]], schools])
    exact = design[:, 2:]
    kept = 1 - (exact * np.linalg.pinv(exact).T).sum(axis=1)
    errors = np.zeros(design.shape[1])
    errors[:2] = kept @ frame["maths_error"] ** 2, kept.sum() * 0.4**2
    solution = np.linalg.solve(design.T @ design - np.diag(errors), design.T @ frame["y"])
    return solution[:3], solution[3:]


def test_slopes_and_effects_match_errors_in_variables_regression():
    slopes, intercepts = errors_in_variables(FRAME)
    options = ROLES | KNOWN | {"outcome_model": "linear", "score": "plugin", "baseline": "level:0"}
    table = estimate(FRAME, **options).table
    np.testing.assert_allclose(table["unshrunk"], intercepts - intercepts[0], atol=1e-4)

    sample = sample_of(FRAME, **options)
    within = Projection(sample.covariates, sample.weight, level=sample.levels.code)
    ours = within.fit(sample.outcome[:, None]).slopes[:, 0]
    ours = [
        ours[sample.covariates.names.index(x)] / FRAME[x].std(ddof=0) for x in ("maths", "reading")
    ]
    np.testing.assert_allclose(ours, slopes[:2], atol=1e-4)


@pytest.mark.parametrize("model", ["linear", "boosting"])
@pytest.mark.parametrize("estimand", ["direct", "indirect"])
def test_schools_are_no_longer_credited_with_their_pupils(model, estimand):
    options = ROLES | {"outcome_model": model, "estimand": estimand}
    frames = [pupils(seed=seed) for seed in range(4)]
    naive, mended = (
        pd.concat(estimate(frame, **options, **known).table for frame in frames).eval(
            "unshrunk / std_error"
        )
        for known in ({}, KNOWN)
    )
    assert naive.std() > 1.4
    assert 0.8 < mended.std() < 1.15


def test_a_vector_given_by_ability_has_no_effect():
    rng = np.random.default_rng(1)
    ability = rng.normal(size=8000)
    frame = pd.DataFrame({"score": ability + 0.5 * rng.normal(size=8000)})
    frame["y"], frame["tutored"] = (
        ability + 0.3 * rng.normal(size=8000),
        ability + rng.normal(size=8000) < 0,
    )
    roles = {"outcome": "y", "treatment": ["tutored"], "covariates": ["score"]}
    assert estimate(frame, **roles).table["flag"][0] == "below"
    assert estimate(frame, **roles, reliability={"score": 0.8}).table["p_value"][0] > 0.05


def test_reliability_is_an_error_in_other_terms():
    error = {"reading": np.sqrt(0.15) * FRAME["reading"].std()}
    tables = (
        estimate(FRAME, **ROLES, outcome_model="linear", **known).table
        for known in ({"reliability": {"reading": 0.85}}, {"measurement_error": error})
    )
    pd.testing.assert_frame_equal(*tables)


def test_a_missing_error_is_filled_in_and_counted():
    frame = FRAME.assign(maths_error=FRAME["maths_error"].mask(FRAME.index % 4 == 0))
    whole, part = (estimate(f, **ROLES, **KNOWN, outcome_model="linear") for f in (FRAME, frame))
    assert any("missing in 1,500 rows" in warning for warning in part.warnings)
    np.testing.assert_allclose(part.table["unshrunk"], whole.table["unshrunk"], atol=0.003)


@pytest.mark.parametrize(
    "options, message",
    [
        ({"measurement_error": {"maths": 30}}, r"is 30, but .* deviation is only 1\.\d"),
        ({"measurement_error": {"maths": 1.05}}, r"is 1.05, and its standard deviation is 0\.[89]"),
        ({"measurement_error": {"math": 1}}, 'Did you mean "maths"'),
        ({"measurement_error": {"maths": -1}}, "cannot be"),
        ({"reliability": {"maths": 85}}, "cannot be"),
        ({"reliability": {"poor": 0.9}}, "not a score"),
        ({"reliability": {"maths": 0.9}, "measurement_error": {"maths": 1}}, "Give one"),
    ],
)
def test_an_impossible_error_is_refused(options, message):
    with pytest.raises(InputError, match=message):
        estimate(FRAME, **ROLES, **options)


def test_two_sittings_of_one_test_are_refused_for_that_reason():
    rng = np.random.default_rng(0)
    first, second = FRAME["maths"].to_numpy() + rng.normal(0, 0.3, (2, len(FRAME)))
    roles = ROLES | {"covariates": ["first", "second"]}
    errors = {"first": 0.31, "second": 0.31}
    with pytest.raises(InputError, match='"first" and "second" differ from each other by little'):
        estimate(FRAME.assign(first=first, second=second), **roles, measurement_error=errors)
