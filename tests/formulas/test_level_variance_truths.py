"""A level's variance against known truths.

The slow version in tests/slow_levels.py shares the code's constants, so it cannot show that they
are wrong. Nothing here knows them.
"""

import numpy as np
import pandas as pd
import pytest

from manyarms.estimation import estimate
from manyarms.estimation.inference.sandwich import skew_slope, variance_prior


@pytest.mark.parametrize("prior_df", [3, 8, 25])
def test_the_prior_of_the_variances_is_the_one_that_they_were_drawn_from(prior_df):
    rng = np.random.default_rng(prior_df)
    df = rng.integers(4, 40, 20_000).astype(float)
    own = 2.5 * prior_df / rng.chisquare(prior_df, len(df)) * rng.chisquare(df) / df
    scale, found = variance_prior(own, df, own.mean())
    assert scale == pytest.approx(2.5, rel=0.03) and found == pytest.approx(prior_df, rel=0.08)


def test_the_skew_is_the_exponentials_in_a_large_level():
    """Its third moment is twice its second, and the mean's own skew takes a third of that back."""
    errors = np.random.default_rng(0).exponential(size=400_000) - 1
    assert skew_slope(errors, np.array([1e5]), np.ones(1)) == pytest.approx(4 / 3, rel=0.03)


@pytest.mark.parametrize("rows, shared", [(6, 0), (30, 0), (30, 0.5)])
def test_intervals_hold_the_truth_in_quiet_levels_and_in_noisy_ones(rows, shared):
    """The levels' variances differ tenfold, so neither a pooled nor an unmoderated one will do."""
    rng, k = np.random.default_rng(rows), 3000
    level, room = np.repeat(np.arange(k), rows), np.arange(k * rows) // 3
    spread = np.sqrt(6 / rng.chisquare(6, k))
    x, noise = rng.normal(size=(2, k * rows))
    noise += shared * rng.normal(size=room.max() + 1)[room]
    frame = pd.DataFrame({"level": level, "room": room, "x": x, "y": x + spread[level] * noise})
    options = {"outcome_model": "linear", "baseline": 0.0, "cluster": "room" if shared else None}
    table = estimate(frame, outcome="y", treatment="level", covariates=["x"], **options).table
    holds = (table["ci_low"] < 0) & (table["ci_high"] > 0)
    assert holds.mean() == pytest.approx(0.95, abs=0.012)
    assert holds[spread > np.median(spread)].mean() > 0.9
    assert holds[spread < np.median(spread)].mean() < 0.99
    # An interval from six rows alone would be a quarter wider than one from the true variance.
    known = 2 * 1.96 * spread * np.sqrt((1 + 3 * shared**2) / rows)
    assert ((table["ci_high"] - table["ci_low"]).mean() / known.mean()) < 1.15
