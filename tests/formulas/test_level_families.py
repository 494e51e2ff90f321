"""What each family reads and allows, its likelihood, and levels that are one row of totals."""

import numpy as np
import pandas as pd
import pytest
import slow_levels as slow
from level_records import all_close, close
from parts import staged
from scipy import stats
from scipy.special import expit, logit

from manyarms.estimation.families.binary import BinomialErrors
from manyarms.estimation.families.counts import CountErrors, jeffreys_limit
from manyarms.estimation.families.plain import Family
from manyarms.estimation.families.survival import Survival
from manyarms.estimation.options import Options


@pytest.mark.parametrize(
    "outcome, bounds",
    [
        ([2, 7, 7], (2, 7)),
        ([1] * 5 + [2] + [3] * 5, (1, 3)),
        ([1] * 4 + [2] + [3] * 4, (0, np.inf)),
        ([0, 0.5, 3], (0, np.inf)),
        ([0.5, 1, 3], (0, np.inf)),
        ([-1, 2, 3], (-np.inf, np.inf)),
        ([-1] * 5 + [2, 3], (-1, np.inf)),
    ],
)
def test_a_scale_ends_at_zero_or_where_five_rows_lie(outcome, bounds):
    assert Family(Options(outcome="y", treatment="a")).bounds(np.array(outcome)) == bounds


def test_survival_counts_events_up_to_the_horizon_and_censors_those_who_left_before():
    frame = pd.DataFrame({"y": [1, 1, 1, 0, 0, 0], "t": [1, 2, 3, 0, 2, 3]})
    family = Survival(Options(outcome="y", treatment="a", duration="t", horizon=2))
    close(family.read(frame)[0], [1, 1, 0, 0, 0, 0])
    ending = family.follow_up(frame)
    close([ending.time, ending.censored], [[1, 2, 2, 0, 2, 2], [0, 0, 0, 1, 0, 0]])


def check_likelihood(errors, mean, log_likelihood, best, variance):
    """The score is a central difference, good to six digits; the information is the variance of
    the score, which is linear in the events."""
    deviance, score, information = errors.likelihood(mean)
    close(deviance, 2 * (log_likelihood(best) - log_likelihood(mean)))
    close(score, (log_likelihood(mean + 1e-6) - log_likelihood(mean - 1e-6)) / 2e-6, 1e-6)
    close(information, variance(score))


def test_whole_numbers_of_events_get_the_binomials_mid_p_and_likelihood():
    events, trials = np.array([0, 1, 7, 20]), np.array([9, 30, 15, 20])
    offset, slope, mean = np.array([0.2, -0.3, 0, 1]), np.array([0.8, 1.2, 1, 1.4]), 0.3
    errors = BinomialErrors(events / trials, trials, offset, slope, np.zeros(4))

    def at(mean):
        return stats.binom(trials, expit((logit(mean) - offset) / slope))

    close(errors.upper_tail(mean), at(mean).sf(events) + at(mean).pmf(events) / 2)
    best, surprise = expit(offset + slope * logit(events / trials)), events - at(mean).mean()
    close(errors.inside, expit(offset + slope * logit((events + 0.5) / (trials + 1))))
    check_likelihood(
        errors,
        mean,
        lambda mean: at(mean).logpmf(events),
        best,
        lambda score: (score / surprise) ** 2 * at(mean).var(),
    )
    unit, curvature = errors.variance_function()
    close(mean / unit + curvature * (mean / unit) ** 2, mean * (1 - mean))


def test_whole_numbers_of_events_get_the_negative_binomials_mid_p_and_likelihood():
    events, unit = np.array([0, 1, 7, 20]), np.array([0.5, 0.2, 0.3, 0.1])
    dispersion, origin, added, mean = np.array([0.1, 3, 0.5, 0.01]), np.full(4, 0.9), 0.02, 1.3
    errors = CountErrors(events, unit, dispersion, origin, added=added)

    def at(mean, shape):
        return stats.nbinom(shape, shape / (shape + mean / unit))

    counts = at(mean, 1 / (dispersion + added / mean**2))
    close(errors.upper_tail(mean), counts.sf(events) + counts.pmf(events) / 2)
    # The gamma whose log varies as a lognormal's does, halfway from the baseline to the level.
    relative = dispersion + added / ((origin + events * unit) / 2) ** 2
    shape = np.minimum(1 / np.log(1 + relative) + 0.5, 1.5 / relative)
    check_likelihood(
        errors,
        mean,
        lambda mean: at(mean, shape).logpmf(events),
        events * unit,
        lambda score: (score / (events - mean / unit)) ** 2 * at(mean, shape).var(),
    )
    close(jeffreys_limit(0.05), stats.chi2.ppf(0.025, 1) / 2)


def test_the_upper_tail_of_a_count_is_at_least_a_lognormals():
    events, mean, spread = np.array([2, 25, 60, 120]), 10.0, 1.5
    errors = CountErrors(events, np.ones(4), np.full(4, spread - 1), np.full(4, mean))
    counts = stats.nbinom(2, 2 / (2 + mean))
    upper = counts.sf(events) + counts.pmf(events) / 2
    longer = stats.lognorm(np.sqrt(np.log(spread)), scale=mean / np.sqrt(spread)).sf(events)
    assert list(longer[1:] > upper[1:]) == [False, True, True]
    close(errors.p_values() / 2 / [1 - upper[0], upper[1], *longer[2:]], 1, 1e-7)  # 1e-9 is added


@pytest.mark.parametrize(
    "dispersion, curvature", [([0.1, 0.2, 0.9], 1.2), ([0, 0, 1], 1e-4), ([1, 500, 900], 1e3)]
)
def test_the_variance_function_of_counts_is_the_median_levels(dispersion, curvature):
    errors = CountErrors(np.ones(3), np.full(3, 0.5), np.array(dispersion), np.full(3, 3.0))
    unit, ours = errors.variance_function()
    close([*unit, ours], [3, 3, 3, curvature])


@pytest.mark.parametrize("size", ["exposure", "trials"])
def test_a_table_of_totals_has_known_variances_and_a_chi_squared_joint_test(size):
    rng = np.random.default_rng(0)
    sizes = rng.integers(150, 900, 12)
    frame = pd.DataFrame({"a": list("abcdefghijkl"), "y": rng.poisson(sizes / 10), "n": sizes})
    errors = staged(frame, outcome="y", treatment="a", **{size: "n"})[2].errors
    rate, p = frame["y"] / sizes, frame["y"].sum() / sizes.sum()
    variance = p * (1 - p * (size == "trials")) / sizes
    all_close(errors, {"null_variance": variance})
    close(errors.own.effect, rate)
    pearson = np.sum((rate - p) ** 2 / variance)
    close(errors.diagnostics["joint_p_value"], stats.chi2.sf(pearson, 11), 1e-6)  # F on 1e9


def test_an_interval_without_events_starts_at_zero_and_ends_where_the_test_rejects():
    errors = CountErrors(np.array([0.0, 3]), np.ones(2), np.zeros(2), np.zeros(2))

    def p_value(mean):
        upper = stats.poisson.sf([0, 3], mean) + stats.poisson.pmf([0, 3], mean) / 2
        return 2 * np.minimum(upper, 1 - upper)

    low, high = errors.interval(0.05)
    assert low[0] == 0
    slow.check_inversion(p_value, low, high, 0, np.inf)
