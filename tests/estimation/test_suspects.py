"""Warnings about covariates name their true cause, and ordinary covariates get none."""

import numpy as np
import pandas as pd
import pytest
from parts import screened

from manyarms.estimation import InputError, estimate

RNG = np.random.default_rng(0)
N = 3000
LEVEL, CODE, AGE = RNG.integers(20, size=N), RNG.integers(60, size=N), RNG.integers(18, 91, N)
SOME = RNG.random(N) < 0.03
OUTCOME = 0.03 * AGE + (AGE > 65) + RNG.normal(size=60)[CODE] + RNG.normal(size=N)


def warnings_of(name, values):
    frame = pd.DataFrame({"level": LEVEL, "y": OUTCOME, name: values})
    roles = {"outcome": "y", "treatment": "level", "outcome_model": "linear"}
    try:
        return " ".join(estimate(frame, covariates=[name], **roles).warnings)
    except InputError as error:
        return str(error)


@pytest.mark.parametrize(
    "name, values, cause",
    [
        ("ward_id", RNG.integers(40, size=N), "named like an id"),
        ("area", RNG.integers(10_000, 99_999, 200)[RNG.integers(200, size=N)], "long whole"),
        ("group", CODE, "jumps about"),
        ("age", np.where(SOME, 999, AGE), "For example: 999."),
        ("age", np.where(SOME, 99, AGE), "For example: 99."),
        ("gas", np.where(SOME, -200, RNG.uniform(2, 1400, N)), "For example: -200."),
        ("heat", np.where(SOME, -200, RNG.normal(5, 8, N)), "For example: -200."),
        ("answer", np.where(SOME, RNG.choice([-9, -8], N), RNG.integers(1, 6, N)), "-9 and -8"),
        ("smokes", np.where(SOME, 9, RNG.integers(2, size=N)), "For example: 9."),
        ("age", np.where(SOME, "n/a", AGE.astype(str)), "hold something else"),
        ("blank", np.full(N, np.nan), "missing in every row"),
        ("same", np.ones(N), "does not vary"),
        ("budget", LEVEL * 1.5, "constant within levels"),
    ],
)
def test_the_cause_is_named(name, values, cause):
    assert cause in warnings_of(name, values)


@pytest.mark.parametrize(
    "name, values",
    [
        ("age", AGE),
        ("number_inpatient", RNG.negative_binomial(1, 0.3, N)),
        ("days_in_hospital", RNG.integers(1, 15, N)),
        ("income", np.where(SOME, 0, 500 * RNG.integers(40, 190, N))),
        ("year", RNG.integers(1990, 2021, N)),
        ("change", RNG.integers(-1, 4, N)),
        ("score", np.minimum(RNG.normal(80, 15, N).round(), 100)),
        ("cost", RNG.lognormal(8, 1.5, N).round()),
    ],
)
def test_ordinary_quantities_get_no_warning(name, values):
    assert f'"{name}"' not in warnings_of(name, values)


def test_measurements_stored_as_text_are_not_called_a_record_id():
    assert "stored as text" in warnings_of("height", RNG.normal(size=N).astype(str))


def test_a_count_with_a_steep_trend_is_no_code():
    rng = np.random.default_rng(0)
    visits = rng.negative_binomial(1, 0.4, 100_000).astype(float)
    outcome = 1.0 * (rng.random(len(visits)) < 0.08 + 0.04 * visits)
    frame = pd.DataFrame(
        {"y": outcome, "level": rng.integers(9, size=len(visits)), "visits": visits}
    )
    assert not screened(frame, outcome="y", treatment="level", covariates=["visits"]).findings
