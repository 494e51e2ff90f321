"""Smooth terms come first, and trees only where they earn the noise that they bring."""

import numpy as np
import pandas as pd
from parts import staged
from scipy.special import expit

from manyarms.estimation import estimate

ROLES = {"outcome": "y", "treatment": "school", "covariates": ["x", "z"]}


def schools(shape, n=6000, k=30, seed=0):
    """No school has an effect, and their intakes differ."""
    rng = np.random.default_rng(seed)
    school = rng.integers(k, size=n)
    x, z = rng.normal(size=(2, n)) + 0.6 * rng.normal(size=(2, k))[:, school]
    return pd.DataFrame({"school": school, "x": x, "z": z, "y": shape(x, z) + rng.normal(size=n)})


def test_a_gentle_curve_is_learnt_without_trees_and_so_without_luck():
    frame = schools(lambda x, z: x + 0.4 * x**2 + 0.5 * x * z)
    first, other = (estimate(frame, **ROLES, seed=seed) for seed in (0, 1))
    assert first.facts["model"] == "smooth terms"
    pd.testing.assert_frame_equal(first.table, other.table, check_exact=True)
    assert abs(first.diagnostics["outcome_mse"] - 1) < 0.06
    assert estimate(frame, **ROLES, outcome_model="linear").diagnostics["outcome_mse"] > 1.4


def test_a_straight_line_gets_no_further_terms():
    assert estimate(schools(lambda x, z: x - z), **ROLES).facts["model"] == "linear"


def test_a_corner_gets_trees_whatever_the_seed_and_their_error_is_in_the_intervals():
    frame = schools(lambda x, z: 4.0 * ((x > 0.3) & (z > -0.2)))
    results = [estimate(frame, **ROLES, seed=seed) for seed in (0, 1)]
    assert all(each.facts["model"].endswith("and trees") for each in results)
    assert results[0].diagnostics["outcome_mse"] < 1.15
    part, _, scores = staged(frame, **ROLES)
    (unfitted,) = scores.errors.model_errors[0].of_trees.T
    assert 0 < part.sample.trees.error < 0.5 and np.abs(unfitted).max() > 1e-3


def test_correlated_doses_keep_the_effects_that_are_flagged():
    rng, n = np.random.default_rng(7), 3000
    x, slope = rng.normal(size=n), np.r_[0.5, -0.5, 0.4, np.zeros(37)]
    common = 0.25 * x[:, None] + 0.3 * rng.normal(size=(n, 1))
    doses = pd.DataFrame(np.exp(common + 0.3 * rng.normal(size=(n, 40)))).add_prefix("d")
    frame = doses.assign(x=x, y=doses @ slope + x + expit(3 * x) + rng.normal(size=n))
    table = estimate(frame, outcome="y", treatment=list(doses), covariates=["x"]).table
    assert np.sum((table["effect"] - slope) ** 2) < 0.15 * np.sum(slope**2)
