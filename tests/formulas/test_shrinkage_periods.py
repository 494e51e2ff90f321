"""Effects across periods, as one multivariate normal for each level and each variance:

correlation(t, t') = lasting + drifting persistence^|t - t'| + passing 1(t = t')
"""

from dataclasses import astuple

import numpy as np
import pandas as pd
import pytest
from formula_records import LEVELS, close, level_records
from parts import split
from scipy.optimize import minimize

from manyarms.estimation import estimate, stages
from manyarms.estimation.estimators.levels.effects import LevelFit
from manyarms.estimation.shrinkage.empirical_bayes import Gaps
from manyarms.estimation.shrinkage.periods import Period, link
from manyarms.estimation.shrinkage.priors import candidate_priors

K, TIME = 10, np.array([0, 1, 3.0])


def periods_of(luck):
    """The first period lacks the last level, and in the second the first level is absorbed."""
    rng, periods = np.random.default_rng(4), []
    lasting, shared = rng.normal(size=K), rng.normal(size=(K, 3))
    for t, time in enumerate(TIME):
        k = K - (t == 0)
        gap, centre = lasting[:k] + 0.7 * rng.normal(size=k), 0.3 * rng.normal(size=k)
        gaps = Gaps(gap, centre, rng.uniform(0.1, 0.5, k), 0.04, rng.uniform(0, 0.1, k), 1 + t / 2)
        level, cluster = np.repeat(np.arange(k), 6), np.tile([0, 1, 2], 2 * k)
        influence = rng.normal(size=6 * k) + luck * shared[level, cluster]
        labels, sums = (
            list(map(str, range(k))),
            pd.Series(influence).groupby([level, cluster]).sum(),
        )
        periods.append(Period(time, labels, gaps, [0] * (t == 1), sums if luck else None))
    return periods


def noise_correlation(periods):
    if periods[0].luck is None:
        return np.eye(3)
    totals, alike = np.zeros((3, K, 3)), np.eye(3)
    for t, period in enumerate(periods):
        totals[t, : len(period.labels)] = period.luck.unstack()
    for s, t in np.ndindex(3, 3):
        both = min(len(periods[s].labels), len(periods[t].labels))
        one, other = totals[s, :both].ravel(), totals[t, :both].ravel()
        alike[s, t] = one @ other / np.sqrt(one @ one * (other @ other))
    while (least := np.linalg.eigvalsh(alike)[0]) < 0.05 - 1e-12:
        alike += (0.05 - least) / (1 - least) * (np.eye(3) - alike)
    return alike


def correlation(shape, these, those):
    lag = np.abs(np.subtract.outer(these, those))
    return shape[0] + shape[1] * shape[3] ** lag + shape[2] * (lag == 0)


def log_density(gap, covariance):
    return -(np.linalg.slogdet(covariance)[1] + np.linalg.inv(covariance) @ gap @ gap) / 2


@pytest.mark.parametrize("luck", [0, 0.6, 20])
def test_the_shape_is_the_likeliest_and_each_posterior_a_gaussian_conditional(luck):
    periods = periods_of(luck)
    linked, shape = link(periods, np.eye(len(periods)))
    shape, alike = astuple(shape), noise_correlation(periods)
    gap, variance, lift = np.full((3, K, 3), np.nan)
    for t, period in enumerate(periods):
        each, k = period.gaps, len(period.labels)
        gap[:k, t], variance[:k, t] = each.gap, each.noise + 0.04
        lift[:k, t] = each.centre - each.centre.mean()
    variance[0, 1] = np.nan
    seen = ~np.isnan(variance)

    def covariances(a, known, shape, sizes):
        noise = (alike * np.sqrt(np.outer(variance[a], variance[a])))[np.ix_(known, known)]
        return np.multiply.outer(sizes, correlation(shape, TIME[known], TIME[known])) + noise

    def likelihood(known, shape, sizes):
        rows = enumerate(seen & known)
        return np.array(
            [log_density(gap[a, at], covariances(a, at, shape, sizes)) for a, at in rows]
        )

    def shape_at(point):
        odds = np.exp(point)
        return [*np.r_[odds[1:3], 1] / (1 + odds[1] + odds[2]), odds[3] / (1 + odds[3])]

    def cost(point):
        at = shape_at(point)
        prior = np.prod(at[:3]) * np.exp(point[0] / 2) * (at[3] * (1 - at[3])) ** 2
        return -likelihood(True, at, np.exp(point[0])).sum() - np.log(prior)

    close(shape, shape_at(minimize(cost, np.zeros(4)).x), 2e-3)  # two optimisers

    priors = candidate_priors(gap[seen], variance[seen] / 3)
    priors = priors.only(priors.shift @ priors.mixing == 0)
    priors = priors.only(
        priors.weigh_likelihood(likelihood(True, shape, priors.variance))[0] > 1e-9
    )

    def moments(known, when):
        sizes, found = priors.variance, []
        chances = priors.weigh_likelihood(likelihood(known, shape, sizes))[1]
        for a, at in enumerate(seen & known):
            links = np.outer(sizes, correlation(shape, TIME[at], when))
            pull = np.linalg.solve(covariances(a, at, shape, sizes), links[..., None])[..., 0]
            means, left = pull @ gap[a, at], sizes - (pull * links).sum(axis=1)
            mean = chances[a] @ means
            found.append([mean, chances[a] @ (left + (means - mean) ** 2)])
        return np.array(found).T

    def check(ours, mean, spread, unit):
        # Families of components with a chance under 1e-4 are dropped.
        np.testing.assert_allclose(
            [ours.mean / unit, ours.variance / unit**2], [mean, spread], atol=5e-4
        )

    for t, (period, ours) in enumerate(zip(periods, linked, strict=True)):
        each, k = period.gaps, len(period.labels)
        mean, spread = moments(True, TIME[t])[:, :k]
        own = each.noise / (each.noise + 0.04)  # the rest of the noise is the centre's error
        spread = own**2 * spread + own * 0.04 + each.lasting
        check(ours.posterior, each.centre + own * mean + (1 - own) * each.gap, spread, each.unit)
        for found, known, when in (
            (ours.forecast, np.arange(3) <= t, [1, 3, 4][t]),
            (ours.from_others, np.arange(3) != t, TIME[t]),
        ):
            mean, spread = moments(known, when)[:, :k]
            carried = np.nansum(lift[:k, known], axis=1) / seen[:k, known].sum(axis=1)
            check(found, mean + carried + each.centre.mean(), spread, each.unit)
        assert ours.has_others.all()


def test_a_study_links_its_periods_by_each_rows_influence_in_standard_errors():
    frame = level_records(900, 8).query("level > 0 or year == 2021")
    parts = split(frame, **LEVELS, period="year", cluster="site", folds=2)
    result, fits, periods = (
        estimate(frame, **LEVELS, period="year", cluster="site", folds=2),
        [],
        [],
    )
    for time, part in enumerate(parts):
        scores = stages.build_pseudo_outcomes(
            part, [stages.train_nuisances(part, j) for j in range(2)]
        )
        sample, fit, year = (
            part.sample,
            LevelFit(part, scores),
            result.table["period"].unique()[time],
        )
        rows, level = result.table[result.table["period"] == year], sample.levels.code
        rows = rows.set_index("treatment").loc[sample.levels.labels]
        influence = fit.scores.influence.weight * (sample.outcome - fit.scores.fitted)
        influence /= rows["std_error"].to_numpy()[level]
        site = frame["site"].to_numpy()[sample.rows]
        periods.append(
            Period(
                float(year),
                sample.levels.labels,
                fit.bayes.gaps(),
                [],
                pd.Series(influence).groupby([level, site]).sum(),
            )
        )
        fits.append((fit, rows))
    linked, shape = link(periods, np.eye(len(periods)))
    names = ["share_lasting", "share_drifting", "share_passing", "drift_persistence"]
    close([result.diagnostics[name] for name in names], astuple(shape), 1e-4)  # an optimiser
    for (fit, rows), own in zip(fits, linked, strict=True):
        means = [
            fit.bayes.from_baseline(x).mean for x in (own.posterior, own.forecast, own.from_others)
        ]
        means[2][rows.index == "0"] = np.nan
        np.testing.assert_allclose(
            rows[["effect", "forecast", "other_periods"]].T, means, atol=1e-4
        )
