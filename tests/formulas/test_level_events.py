"""Levels' rates and counts: their estimates, mid-p tests and intervals, against scipy.stats."""

from dataclasses import replace

import numpy as np
import pytest
import slow_levels as slow
from level_records import all_close, by_level, close, indicators, records
from parts import staged
from scipy import optimize, stats
from scipy.special import expit, logit

from manyarms.estimation import estimate


def student(tail, df):
    return stats.t.cdf(stats.norm.ppf(tail), df) if np.min(df) < 1000 else tail


def binomial_upper(events, trials, rate):
    """The mid-p tail. P(X >= x) is a beta's distribution function, which allows fractions."""
    rest = trials - events
    at_least = np.where(events > 1e-9, stats.beta.cdf(rate, events.clip(1e-9), rest + 1), 1)
    more = np.where(rest > 1e-9, stats.beta.cdf(rate, events + 1, rest.clip(1e-9)), 0)
    return (at_least + more) / 2


def williams_trials(sample, influence, leverage):
    """What a row of m trials is worth, m / (1 + (m - 1) rho), with rho by the method of moments."""
    at, m, p = indicators(sample.levels.code), sample.precision, influence.fitted.clip(0, 1)
    share = sample.weight / (at @ (sample.weight @ at))
    residual = sample.outcome - p - at @ ((share * (sample.outcome - p)) @ at)
    binomial = p * (1 - p) * (1 - share - leverage).clip(0)

    def surplus(rho):
        return m @ residual**2 - binomial @ (1 + (m - 1) * rho)

    return m / (1 + (m - 1) * optimize.brentq(surplus, 0, 1))


def measured_from_baseline(direct, mean, variance, noise, share, median):
    """The baseline's value, and what it multiplies a level's variance by and adds to it."""
    if not direct:
        return 0.0, np.ones(len(share)), np.zeros(len(share))
    contrast = slow.median_contrast(mean, variance, noise.loadings, share, value := median())
    return value, *slow.contrast_parts(contrast, variance, noise)


@pytest.mark.parametrize(
    "family, design, estimand",
    [
        ("binary", "simple", "direct"),
        ("binary", "steep", "direct"),
        ("binary", "shared weights", "direct"),
        ("binary", "category", "indirect"),
        ("trials", "weights", "direct"),
        ("trials", "shared", "indirect"),
    ],
)
def test_a_rate_is_carried_over_on_the_logit_scale_and_tested_as_binomial(family, design, estimand):
    frame, options = records(family, design)
    if design == "steep":  # risks so unequal that slopes and effective sizes reach their limits
        frame["y"] = (frame["x1"] + 0.35 * np.cos(np.arange(len(frame))) > 0.3).astype(float)
    options["estimand"], direct = estimand, estimand == "direct"
    part, _, scores = staged(frame, **options)
    sample, influence, model = part.sample, scores.influence, scores.influence.model
    noise, at = slow.level_noise(sample, influence), indicators(sample.levels.code)
    w, e, result, worth = influence.weight, influence.expected, estimate(frame, **options), 1
    if family == "trials":
        worth = williams_trials(sample, influence, noise.trace.rows)
        inflation = np.average(sample.precision / worth, weights=sample.weight)
        close(result.diagnostics["dispersion"], inflation)
    spread = model.first * (1 - model.first)
    null = (w * (1 - influence.propensity)) ** 2 * spread / worth @ at * noise.design_effect
    null, rows = noise.scale * (null + noise.extra), 1 / (w**2 / worth @ at)
    rate, risk = ((w * sample.outcome) @ at).clip(0, 1), e if direct else (w * model.inside) @ at
    trials = np.minimum(risk * (1 - risk) / null, rows + rows**2 / 100)
    p, everyone = (np.average(x, weights=sample.weight) for x in (sample.outcome, spread))
    gain, slope, start, origin = 1, 1, e, e
    if direct:
        gain, start, origin = everyone / ((w * spread) @ at), p, 0
        slope = (gain * e * (1 - e) / (p * (1 - p))).clip(0.67, 1.5)
        assert np.ptp(slope) > 0.05 and (design != "steep" or 0.67 in slope)
        noise.loadings = noise.loadings * gain[:, None]
    close(scores.errors.null_variance, null * gain**2)

    def to_mean(rate):
        return expit(logit(start) + slope * (logit(rate) - logit(e)))

    def to_rate(mean):
        return expit(logit(e) + (logit(np.clip(mean, 0, 1)) - logit(start)) / slope)

    def variance_at(rate, trials):  # the delta method
        steepness = slope * to_mean(rate) * (1 - to_mean(rate)) / (rate * (1 - rate))
        return steepness**2 * rate * (1 - rate) / trials

    def variance(trials):  # half an event in from the ends
        return variance_at((rate * trials + 0.5) / (trials + 1), trials)

    def median():
        def above(value):
            return sample.shares @ binomial_upper(rate * trials, trials, to_rate(value)) - 0.5

        return optimize.brentq(above, 0, 1)

    given = to_mean(rate), variance(trials), noise, sample.shares, median
    value, scale, added = measured_from_baseline(direct, *given)
    halfway = variance_at((to_rate(value + origin) + rate) / 2, trials)
    trials, origin = trials / (scale + added / halfway), origin + value

    def p_value(effect):
        truth = to_rate(effect + origin)
        upper = binomial_upper(rate * trials, trials, truth)
        df = noise.pooled_df if "cluster" in options else np.inf
        tail = student(np.minimum(upper, 1 - upper), df)
        opposite = np.where(upper < 0.5, 1 - truth, truth) ** trials / 2
        return np.where(opposite > tail, tail + tail.clip(max=0.01), 2 * tail)

    table = by_level(result, sample)
    expected = {"unshrunk": to_mean(rate) - origin, "std_error": np.sqrt(variance(trials))}
    all_close(table, expected | {"p_value": p_value(0)})
    assert (rate == 0).any() or family == "trials"
    slow.check_inversion(p_value, *table[["ci_low", "ci_high"]].to_numpy().T, -origin, 1 - origin)


def count_variance(part, influence, leverage):
    """phi and alpha in phi m + alpha m^2, by weighted regressions of squared residuals; each
    level's multiple of them; and their degrees of freedom."""
    sample, f, at = part.sample, influence.model.inside, indicators(part.sample.levels.code)
    f = f if influence.direct else np.maximum(influence.fitted, f / 1000)  # fitted within levels
    share = sample.weight * f / (at @ ((sample.weight * f) @ at))
    ratio = (sample.weight * sample.outcome) @ at / ((sample.weight * f) @ at)
    mean = sample.precision * f * (at @ ratio)
    used, kept = mean > 0, (1 - share - leverage).clip(0)
    w = (influence.weight * (1 - influence.propensity) / sample.precision)[used] ** 2
    hidden, total = (at @ (share**2 @ at))[used], (at @ (mean @ at))[used]
    m, squares = mean[used], (sample.precision * sample.outcome - mean)[used] ** 2
    at, kept = at[used], kept[used]
    least = phi = part.family.event_size(sample, mean, 0.0)  # which has a test of its own
    alpha = squares.sum() / (m @ m)
    for _ in range(4):
        seen = (1 - phi / total).clip(0) / (1 + alpha * hidden)
        parts, variance = kept[:, None] * np.c_[m, m**2 * seen], phi * m + alpha * m**2
        scatter = phi**2 * variance + (2 + 6 * alpha) * variance**2  # a negative binomial's
        system = parts / np.sqrt(scatter)[:, None], squares / np.sqrt(scatter)
        phi, alpha = optimize.lsq_linear(*system, ([least, 0], np.inf), method="bvls").x
        least = part.family.event_size(sample, mean, alpha)
    expected = parts @ [phi, alpha]
    known = (w * expected) @ at > 1e-14
    at, own = at[:, known], np.ones(len(known))
    total = (w * expected) @ at
    raw, frail = (w * squares) @ at / total, alpha * (w * parts[:, 1]) @ at / total
    tails = max(np.sum((squares - expected) ** 2 / scatter) / len(mean), 1)
    chance = tails * (w**2 * scatter) @ at / total**2
    real = max(np.average((raw - 1) ** 2 - chance, weights=(chance + 0.1) ** -2), 0)
    own[known] = np.maximum(1 + real / (real + chance) * (raw - 1), 1 + frail * (raw - 1)).clip(0.5)
    return phi, alpha, own, kept.sum()


def count_upper(events, mean, shape):
    """The negative binomial's mid-p tail, likewise from a beta."""
    odds = stats.betaprime.cdf(mean / shape, [events.clip(1e-9), events + 1], shape)
    return (np.where(events > 1e-9, odds[0], 1) + odds[1]) / 2


@pytest.mark.parametrize(
    "family, design, estimand",
    [
        ("counts", "simple", "direct"),
        ("counts", "uneven", "direct"),
        ("counts", "shared weights", "direct"),
        ("counts", "nested category", "indirect"),
        ("amounts", "weights", "direct"),
    ],
)
def test_a_count_is_observed_over_expected_and_negative_binomial(family, design, estimand):
    frame, options = records(family, design)
    if design == "uneven":  # one level is far noisier than the rest, and one far quieter
        rng = np.random.default_rng(0)
        frailty = np.where(frame["a"] == "L10", 1, 1 / 12) * (frame["a"] != "L11") + 1e-3
        frame["y"] = rng.poisson(20 * frame["size"] * rng.gamma(1 / frailty, frailty))
    options["estimand"], direct = estimand, estimand == "direct"
    part, _, scores = staged(frame, **options)
    sample, influence, f = part.sample, scores.influence, scores.influence.model.inside
    noise, at = slow.level_noise(sample, influence), indicators(sample.levels.code)
    phi, alpha, own, df = count_variance(part, influence, noise.trace.rows)
    assert alpha > 0 and np.ptp(own) > 0
    w, pull = influence.weight, influence.weight * (1 - influence.propensity)
    linear = noise.scale * own * phi * (pull**2 * f / sample.precision @ at)
    null = own * (pull**2 * (phi * f / sample.precision + alpha * f**2) @ at)
    null = noise.scale * (null * noise.design_effect + noise.extra)
    rate, modelled = np.average(sample.outcome, weights=sample.weight), (w * f) @ at
    gain, origin = (rate / influence.expected, 0) if direct else (1, influence.expected)
    mean, unit = gain * ((w * sample.outcome) @ at), gain * linear / modelled
    dispersion = (null - linear).clip(0) / modelled**2
    df = noise.pooled_df if "cluster" in options else df
    expected = {"effect": mean - origin, "unit": unit, "dispersion": dispersion, "df": df}
    all_close(scores.errors.own, expected)
    close(scores.errors.null_variance, null * gain**2)
    overall = phi + alpha * rate * np.mean(sample.precision)
    close(scores.errors.diagnostics["dispersion"], overall)
    if family == "amounts":  # whose table is of ratios
        return

    def variance(scale=1):  # at no less than half an event
        inside = np.maximum(mean, scale * unit / 2)
        return scale * (unit * inside + dispersion * inside**2)

    def median():
        def above(value):
            return sample.shares @ count_upper(mean / unit, value / unit, 1 / dispersion) - 0.5

        plain = min(each for each in mean if sample.shares[mean <= each].sum() >= 0.5)
        return min(optimize.brentq(above, 1e-6, 1e3), max(plain, sample.shares @ mean))

    noise.loadings = noise.loadings * np.reshape(gain, (-1, 1))
    value, scale, added = measured_from_baseline(
        direct, mean, variance(), noise, sample.shares, median
    )
    origin = origin + value

    def p_value(effect):
        truth = effect + origin
        shape = 1 / (scale * dispersion + added / truth**2)
        upper = count_upper(mean / (scale * unit), truth / (scale * unit), shape)
        spread = 1 + scale * dispersion + 1e-9
        lognormal = stats.lognorm(np.sqrt(np.log(spread)), scale=truth / np.sqrt(spread))
        tail = np.maximum(np.minimum(upper, 1 - upper), (mean > truth) * lognormal.sf(mean))
        return 2 * student(tail, df)

    table = by_level(estimate(frame, **options), sample)
    expected = {"unshrunk": mean - origin, "std_error": np.sqrt(variance(scale) + added)}
    all_close(table, expected | {"p_value": p_value(0)})
    slow.check_inversion(p_value, *table[["ci_low", "ci_high"]].to_numpy().T, -origin, np.inf)


def test_an_amounts_event_has_the_size_that_explains_its_zeros():
    frame, options = records("amounts")
    part = staged(frame, **options)[0]
    sample, y = part.sample, frame["y"].to_numpy()
    close(sample.units, y.mean() / y.var())
    mean = y.mean() * np.exp(0.3 * frame["x1"].to_numpy())
    for alpha in (1e-7, 0.3):
        events = mean / part.family.event_size(sample, mean, alpha)
        zeros = stats.nbinom.pmf(0, 1 / alpha, 1 / (1 + alpha * events))
        close(zeros.mean(), np.mean(y == 0), 1e-3)  # the size is sought to three digits
    without_zeros = replace(sample, outcome=y + 1)
    close(np.log(part.family.event_size(without_zeros, mean, 0.3) / mean.mean()), -12)
