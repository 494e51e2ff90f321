"""Intervals, q-values and ranks. benchmarks/intervals.py has the full set of hard cases."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from statsmodels.stats.multitest import multipletests

from manyarms.estimation import estimate


def null_table(level, outcome, baseline, **columns):
    frame = pd.DataFrame({"level": level, "y": outcome, **columns})
    roles = {name: name for name in columns}
    return estimate(frame, outcome="y", treatment="level", baseline=baseline, **roles).table


def covers(table, truth=0):
    return np.mean((table["ci_low"] <= truth) & (truth <= table["ci_high"]))


@pytest.mark.parametrize("noise", ["normal", "unequal", "heavy"])
@pytest.mark.parametrize("rows", [3, 25])
def test_intervals_cover_and_null_levels_are_not_flagged(noise, rows):
    rng = np.random.default_rng(rows)
    level = np.repeat(np.arange(2000), rows)
    outcome = rng.standard_t(3, len(level)) if noise == "heavy" else rng.normal(size=len(level))
    if noise == "unequal":
        outcome *= rng.lognormal(0, 0.5, 2000)[level]
    table = null_table(level, outcome, 0)
    assert 0.93 < covers(table) < 0.975
    assert table["flag"].isin(["above", "below"]).sum() <= 1


def test_clusters_widen_the_intervals_until_they_cover():
    rng = np.random.default_rng(0)
    room = np.repeat(np.arange(6000), 8)
    outcome = rng.normal(size=6000)[room] + rng.normal(size=len(room))
    assert covers(null_table(room // 6, outcome, 0)) < 0.8
    assert 0.93 < covers(null_table(room // 6, outcome, 0, cluster=room)) < 0.975


def test_sample_weights_give_the_weighted_means():
    rng = np.random.default_rng(0)
    level, weight = np.arange(600) % 6, rng.uniform(0.2, 3, 600)
    outcome = weight + rng.normal(size=600)
    table = null_table(level, outcome, 0, sample_weight=weight)
    means = np.bincount(level, weight * outcome) / np.bincount(level, weight)
    np.testing.assert_allclose(table["unshrunk"], means, atol=1e-10)


def test_no_deaths_is_not_a_certain_zero_and_one_in_three_is_no_discovery():
    rng = np.random.default_rng(0)
    level = np.concatenate([np.repeat(np.arange(100), 200), [100] * 30, [101] * 3])
    died = np.concatenate([rng.random(20_000) < 0.03, [0] * 30, [1, 0, 0]])
    result = estimate(pd.DataFrame({"h": level, "died": died}), outcome="died", treatment="h")
    none, unlucky = result.table.iloc[100], result.table.iloc[101]
    assert result.baseline + none["ci_high"] > 0.05
    assert none["flag"] == unlucky["flag"] == "not distinguishable"
    assert result.table["mean_outcome"].between(0, 1).all()


def test_rank_bounds_hold_the_true_ranks_and_say_something():
    rng = np.random.default_rng(0)
    level = np.repeat(np.arange(40), 100)
    table = null_table(level, -0.2 * level + rng.normal(size=4000), "median")
    assert (table["rank_low"] <= np.arange(1, 41)).all()
    assert (table["rank_high"] >= np.arange(1, 41)).all()
    assert (table["rank_high"] - table["rank_low"]).max() < 12


def test_clustered_errors_of_a_vector_match_statsmodels():
    rng = np.random.default_rng(0)
    person = np.repeat(np.arange(500), 8)
    doses = pd.DataFrame(rng.normal(size=(4000, 3)) + rng.normal(size=(500, 3))[person])
    doses = doses.add_prefix("d")
    outcome = doses["d0"] + rng.normal(size=500)[person] + rng.normal(size=4000)
    frame = doses.assign(y=outcome, person=person)
    table = estimate(frame, outcome="y", treatment=list(doses), cluster="person").table
    peer = sm.OLS(outcome, sm.add_constant(doses)).fit(
        cov_type="cluster", cov_kwds={"groups": person}
    )
    # Ours centres out of fold and corrects for leverage, so the two agree only closely.
    np.testing.assert_allclose(table["unshrunk"], peer.params[1:], atol=0.005)
    np.testing.assert_allclose(table["std_error"], peer.bse[1:], rtol=0.03)


def test_q_values_match_statsmodels():
    rng = np.random.default_rng(0)
    level = np.repeat(np.arange(40), 20)
    table = null_table(level, rng.normal(level % 7 == 0), 0.0)
    np.testing.assert_allclose(
        table["q_value"], multipletests(table["p_value"], method="fdr_bh")[1]
    )
