"""Levels of one row each: the spread between ordinary ones, and the test that allows for it."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from formula_records import close, fitted
from scipy import stats
from scipy.optimize import brentq

from manyarms.estimation.estimators.levels.effects import LevelFit
from manyarms.estimation.families.counts import CountErrors
from manyarms.estimation.inference.overdispersion import (
    OverdispersedErrors,
    Overdispersion,
    fit_overdispersion,
)


def hospitals(k, spread):
    rng = np.random.default_rng(8)
    expected = np.geomspace(2, 200, k)
    events = 1.0 + rng.poisson(expected * np.exp(spread * rng.normal(size=k)))
    return events, expected, CountErrors(events, 1 / expected, np.zeros(k), np.ones(k))


def test_a_gap_is_split_between_the_spread_and_the_levels_luck_in_the_likeliest_way():
    events, expected, own = hospitals(12, 0.6)
    own = replace(own, df=25)
    ours, p_values = OverdispersedErrors(own, Overdispersion(0.3, 9)), []
    for seen, mean in zip(events, expected, strict=True):
        log = brentq(lambda x, seen=seen, mean=mean: seen - mean * np.exp(x) - x / 0.09, -9, 9)
        count = stats.poisson(mean * np.exp(log))
        z = np.array([stats.norm.isf(count.sf(seen) + count.pmf(seen) / 2), log / 0.3])
        df = 1 / ((z[1] ** 2 / (z @ z)) ** 2 / 9 + 1 / 25)
        p_values.append(2 * stats.t.sf(np.sqrt(abs(z @ np.abs(z))), df))
    close(ours.p_values(), p_values, 1e-4)  # Poisson's is a negative binomial of shape 1e9
    close(ours.variance, (events + (0.3 * events) ** 2) / expected**2, 1e-7)
    low, high = ours.interval(0.05)
    close([ours.test(1 + low)[0], ours.test(1 + high)[0]], 0.05, 1e-4)
    assert (low < ours.effect).all() and (ours.effect < high).all()


@pytest.mark.parametrize("k, spread, telling", [(40, 0.15, 36), (40, 1.5, 36), (10, 0.7, 10)])
def test_the_spread_makes_winsorised_z_scores_as_wide_as_a_standard_normals(k, spread, telling):
    _, expected, own = hospitals(k, spread)
    found = fit_overdispersion(own, 1 / expected)
    close(found.df, 0.63 * telling)  # those that expect over three events, or else all
    z = (stats.norm.isf(OverdispersedErrors(own, found).p_values() / 2) * np.sign(own.effect))[
        -telling:
    ]
    edge = stats.norm.ppf(0.9)
    normal = stats.norm.expect(lambda x: x**2, lb=-edge, ub=edge) + 0.2 * edge**2
    close(np.mean((z - np.median(z)).clip(-edge, edge) ** 2), normal, 2e-3)  # solved to 1e-4


def test_nine_levels_or_no_more_than_chance_give_no_spread():
    _, expected, own = hospitals(9, 0.7)
    assert fit_overdispersion(own, 1 / expected) is None
    quiet = CountErrors(100.0 + np.arange(-10, 10), np.full(20, 0.01), np.zeros(20), np.ones(20))
    assert fit_overdispersion(quiet, quiet.unit) is None


def test_a_published_table_has_the_spread_in_its_errors_and_is_thinned_for_tuning():
    events, expected, _ = hospitals(30, 0.4)
    frame = pd.DataFrame({"level": range(30), "events": events, "days": 50 * expected})
    part, _, scores, result = fitted(
        frame, outcome="events", exposure="days", treatment="level", baseline=0.02
    )
    own = scores.errors.own.less(
        np.full(30, 0.02), np.ones(30), np.full(30, scores.errors.population_variance)
    )
    found, table = fit_overdispersion(own, scores.errors.null_variance / 0.02**2), result.table
    close(result.diagnostics["usual_spread"], found.spread)
    close(table["p_value"], OverdispersedErrors(own, found).p_values())
    close(table["exposure"], frame["days"])
    spread = np.cov(table["unshrunk"], aweights=expected, ddof=0)
    close(
        result.diagnostics["reliability"], 1 - np.average(own.variance, weights=expected) / spread
    )
    # Each of five parts of a count has five times the variance of the whole, about their mean.
    noise = np.random.default_rng(0).normal(size=(5, 30)) * np.sqrt(5 * scores.errors.null_variance)
    tests = [split.test for split in LevelFit(part, scores).risks().splits]
    close([x.linear / x.gram for x in tests], own.effect + noise - noise.mean(axis=0))
    close([x.gram for x in tests], np.tile(expected / expected.sum(), (5, 1)))
