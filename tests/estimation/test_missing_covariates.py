"""Rows that lack a covariate are kept, and do not carry their level's intake into its effect."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

from manyarms.estimation import estimate


def pupils(seed, case="at random", n=6000, k=40):
    """Schools differ in their intake, and have no effect."""
    rng = np.random.default_rng(seed)
    school = rng.integers(k, size=n)
    prior = 0.6 * rng.normal(size=k)[school] + rng.normal(size=n)
    reading = 0.7 * prior + 0.3 * rng.normal(size=k)[school] + 0.7 * rng.normal(size=n)
    missing = rng.random(n) < (expit(-1.5 - prior) if case == "the weak" else 0.25)
    if case == "newcomers":
        prior = np.where(missing, rng.normal(size=n), prior)
    if case == "whole schools":
        missing |= school < 4
    if case == "bands":
        prior = np.digitize(prior, [-1, 0, 1])
    frame = pd.DataFrame({"school": school, "prior": prior, "reading": reading})
    frame["score"] = prior + 0.5 * reading + 0.5 * rng.normal(size=n)
    frame[[f"club {j}" for j in range(8)]] = rng.random((n, 8)) < expit(prior[:, None] - 2)
    frame["prior"] = (frame["prior"].astype(str) if case == "bands" else frame["prior"]).mask(
        missing
    )
    frame["reading"] = frame["reading"].mask(missing & (case == "both tests"))
    return frame


def coverage(frames, **options):
    roles = {"outcome": "score", "treatment": "school", "covariates": ["prior", "reading"]}
    options = roles | {"outcome_model": "linear"} | options
    table = pd.concat(estimate(frame, **options).table for frame in frames)
    return ((table["ci_low"] < 0) & (table["ci_high"] > 0)).mean()


@pytest.mark.parametrize("estimand", ["direct", "indirect"])
@pytest.mark.parametrize(
    "case", ["at random", "the weak", "newcomers", "whole schools", "bands", "both tests"]
)
def test_schools_are_not_credited_with_the_intake_that_is_missing(case, estimand):
    assert 0.91 < coverage([pupils(seed, case) for seed in range(5)], estimand=estimand) < 0.995


def test_nor_are_the_components_of_a_vector():
    clubs = [f"club {j}" for j in range(8)]
    assert coverage([pupils(seed) for seed in range(20)], treatment=clubs) > 0.9


def test_the_effect_on_everyone_takes_no_bias_from_a_missing_confounder():
    """A linear imputation leaves 0.015, which is two standard errors of each."""
    roles = {"treatment": [f"club {j}" for j in range(8)], "covariates": ["prior", "reading"]}
    table = estimate(pupils(20, n=100_000), outcome="score", outcome_model="linear", **roles).table
    assert abs(table["unshrunk"].mean()) < 0.007


def test_a_school_with_no_prior_scores_has_an_error_as_wide_as_the_intakes_differ():
    frame = pupils(0, "whole schools")
    table = estimate(frame, outcome="score", treatment="school", covariates=["prior"]).table
    error = table.set_index("treatment")["std_error"]
    intakes = frame.groupby("school")["score"].mean().std()
    np.testing.assert_allclose(error[["0", "1", "2", "3"]], intakes, rtol=0.2)
