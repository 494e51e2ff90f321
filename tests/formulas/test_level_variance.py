"""A level's variance, its Student's test and the joint test, against tests/slow_levels.py."""

import numpy as np
import pytest
import slow_levels as slow
from level_records import DESIGNS, all_close, by_level, close, indicators, records
from parts import staged
from scipy import optimize, stats

from manyarms.estimation import estimate
from manyarms.estimation.inference.joint import reliability
from manyarms.estimation.inference.model_error import trace_errors
from manyarms.estimation.inference.sandwich import (
    cluster_correlation,
    level_sandwich,
    variance_prior,
)
from manyarms.estimation.inference.shared import split_dominant

STUDIES = [("plain", design) for design in DESIGNS]
STUDIES += [("counts", "shared weights"), ("binary", "nested category")]


@pytest.mark.parametrize("family, design", STUDIES)
def test_the_sandwich_allows_for_leverage_and_is_moderated(family, design):
    frame, options = records(family, design)
    part, _, scores = staged(frame, **options)
    sample, influence = part.sample, scores.influence
    noise = slow.level_noise(sample, influence)
    trace = trace_errors(sample, influence.model, influence.weight)
    all_close(trace, {name: getattr(noise.trace, name) for name in ("gap", "noise", "clumping")})
    close(trace.leverage.rows, noise.trace.rows)
    close(np.sort(trace.leverage.cells), np.sort(noise.trace.cells))

    given = influence.weight, influence.residual, trace.leverage, influence.slopes_df
    ours = level_sandwich(sample, *given)
    names = "variance own typical df own_df pooled_df skew kept design_effect correlation pooled"
    all_close(ours, {name: getattr(noise, name) for name in names.split()})
    lone = {"level": noise.lone, "scale": noise.unit[noise.lone] ** 0.5}
    all_close(ours.singletons, lone | {"errors": np.sort(noise.errors)})
    assert noise.lone and noise.skew.any()
    assert (noise.correlation > 0) == ("cluster" in options)


@pytest.mark.parametrize(
    "own, df",
    [
        ([1, 2, 9], [8, 0.4, 0.3]),  # one level shows no spread
        ([1, 3, 9], [3, 0.7, 0.1]),
        ([1, 2], [0.3, 0.3]),
        ([1, 1.01] * 100, [30] * 200),  # alike, so the prior is as strong as it may be
        ([0, 1, 2, 3, 1, 2, 1, 2, 2, 1], [4] * 10),  # a tie
        ([1e-2, 1e4, 1e-2, 1e4], [9] * 4),  # so unlike that the prior is as weak as it may be
    ],
)
def test_the_variance_prior_matches_the_moments_of_the_logs(own, df):
    own, df = np.array(own, float), np.array(df, float)
    close(variance_prior(own, df, 1.5), slow.smyth_prior(own, df, 1.5))


def test_residuals_that_keep_under_a_twentieth_of_their_variance_say_nothing():
    frame, options = records(sizes=[11] * 4)
    part, _, scores = staged(frame, **options | {"covariates": []})
    sample, weight, residual = part.sample, scores.influence.weight, scores.influence.residual
    leverage = trace_errors(sample, scores.influence.model, weight).leverage
    ours = level_sandwich(sample, weight, residual, leverage, np.array([0, 9.3, 9.6, 11]))
    all_close(ours, {"kept": [1, 0.07, 0, 0], "own_df": [10, 0.7, 0, 0]})


@pytest.mark.parametrize(
    "spent_between, spent, known",
    [(0, 3.3, True), (0, 3.7, False), (1.3, 1.3, True), (1.7, 1.7, False)],
)
def test_a_correlation_needs_half_a_degree_of_freedom_on_each_side(spent_between, spent, known):
    """Four pairs in two levels have two degrees of freedom between cells, and four within."""
    values, cell = np.array([3, 3.1, -3, -3.1, 2, 2.1, -2, -2.1]), np.arange(8) // 2
    ours = cluster_correlation(values, cell, np.array([0, 0, 1, 1]), spent_between, spent)
    assert ours > 0.9 if known else ours == 0


def box_test(effect, noise, free):
    """A quadratic form over its mean, with Box's degrees of freedom: tr(PS)^2 / tr((PS)^2)."""
    k, root = len(effect), (noise.scale * (noise.typical + noise.extra)) ** -0.5
    contrast = np.eye(k) - root**2 / (root @ root)
    scale = free * root**2 * slow.pairing(noise.paired, contrast)
    loadings = root[:, None] * (contrast @ noise.loadings)
    patterns, sizes, _ = np.linalg.svd(loadings, full_matrices=False)
    ignored = np.c_[root, patterns[:, sizes**2 > max(10, k**0.5)][:, : (k - 1) // 2]]
    keep = np.eye(k) - ignored @ np.linalg.pinv(ignored)
    covariance = keep @ (np.diag(scale * noise.whole) + loadings @ loadings.T)
    mean, each = covariance.trace(), np.diag(keep) * scale * noise.whole
    between = mean**2 / (covariance @ covariance).trace()
    within = mean**2 / np.sum(each**2 / np.maximum(noise.own_df, 1))
    own = np.diag(scale * noise.scale * (noise.own + noise.extra)) + loadings @ loadings.T
    statistic = (root * effect) @ keep @ (root * effect) / (keep @ own).trace()
    return stats.f.sf(statistic, *np.minimum([between, within], noise.pooled_df))


def with_weak_covariate(frame, options):
    rng, level = np.random.default_rng(1), frame["a"].factorize()[0]
    frame["peers"] = rng.normal(size=level.max() + 1)[level] + 0.05 * rng.normal(size=len(level))
    options["covariates"].append("peers")


@pytest.mark.parametrize("estimand", ["direct", "indirect"])
@pytest.mark.parametrize("design", [*DESIGNS[2:], "weak", "imperfect weights"])
def test_a_levels_errors_add_the_sandwich_the_imbalance_and_the_shared_error(design, estimand):
    frame, options = records("plain", design)
    if design == "weak":
        with_weak_covariate(frame, options)
        frame["peers"] += (estimand == "indirect") * frame["x1"] ** 2  # or no levels would overlap
    if "imperfect" in design:
        frame.loc[::7, "x2"], options["reliability"] = np.nan, {"x1": 0.8}
    part, _, scores = staged(frame, **options, estimand=estimand)
    sample, influence, ours = part.sample, scores.influence, scores.errors
    noise, at = slow.level_noise(sample, influence), indicators(sample.levels.code)
    all_close(ours.own, {"variance": noise.whole, "df": noise.df, "skew": noise.scale * noise.skew})
    close(ours.own.singletons.scale, np.sqrt(noise.scale * noise.unit)[noise.lone])
    close(ours.shared.loadings, noise.loadings)

    model = ((noise.loadings - at.mean(axis=0) @ noise.loadings) ** 2).sum(axis=1)
    widening = (noise.whole + model) / noise.variance / np.where(noise.kept > 0, noise.kept, 1)
    centred = noise.residual - at @ ((influence.weight * noise.residual) @ at)
    tilt = influence.weight * (at @ (sample.weight @ at)) / sample.weight
    f = influence.model.prognosis
    pulls = sample.weight * (f - np.average(f, weights=sample.weight)) / len(f)
    same = np.eye(len(f)) if sample.cluster is None else sample.cluster[:, None] == sample.cluster
    expected = {
        "null_variance": noise.whole,
        "typical": (noise.typical + noise.extra) / (noise.variance + noise.extra),
        "lasting": influence.lasting / noise.whole,
        "population_variance": pulls @ same @ pulls if estimand == "direct" else 0,
        "deviation": tilt * centred * (at @ np.sqrt(widening)),
    }
    all_close(ours, expected)
    free = 1 if estimand == "direct" else 1 / (1 - sample.shares)
    close(np.log(ours.diagnostics["joint_p_value"]), np.log(box_test(ours.own.effect, noise, free)))
    pooled = {"residual_variance": noise.pooled, "cluster_correlation": noise.correlation}
    all_close(ours.diagnostics, pooled)


@pytest.mark.parametrize(
    "design, baseline",
    [
        *((design, "median") for design in ("simple", "nested", "shared weights")),
        *(("shared weights", baseline) for baseline in ("mean", "L10", "parent", 0.25)),
    ],
)
def test_the_table_has_students_test_of_each_contrast_corrected_for_skew(design, baseline):
    frame, options = records("plain", design)
    options["baseline"] = baseline
    if baseline == "parent":
        frame["district"], options["parent"] = frame["a"].str[1:].astype(int) % 3, "district"
    part, _, scores = staged(frame, **options)
    sample, mean, share = part.sample, scores.influence.estimate, part.sample.shares
    noise, k, labels = slow.level_noise(sample, scores.influence), len(share), sample.levels.labels
    if baseline == "median":
        value = min(each for each in mean if share[mean <= each].sum() >= 0.5)
        contrast = slow.median_contrast(mean, noise.whole, noise.loadings, share, value)
    elif baseline == 0.25:
        value, contrast, noise.paired = 0.25, np.eye(k), None
    else:
        parent = np.array([int(label[1:]) % 3 * (baseline == "parent") for label in labels])
        pull = (parent[:, None] == parent) * share
        pull = pull * (np.array(labels) == "L10") if baseline == "L10" else pull
        contrast = np.eye(k) - pull / pull.sum(axis=1, keepdims=True)
        value = mean - contrast @ mean
    scale, added = slow.contrast_parts(contrast, noise.whole, noise)
    added += scores.errors.population_variance * (baseline == 0.25)
    effect, variance = mean - value, scale * noise.whole + added
    result = estimate(frame, **options)
    table = by_level(result, sample)
    all_close(table, {"unshrunk": effect, "std_error": np.sqrt(variance)})
    close(result.diagnostics["reliability"], explained_share(effect, variance, share))

    for a, row in enumerate(table.itertuples()):
        if variance[a] < 1e-20:
            close([row.ci_low, row.ci_high, row.p_value], [0, 0, 1])
            continue
        parts = np.array([scale[a] * noise.whole[a], added[a]]) ** 2
        df = min(
            variance[a] ** 2 / (parts / [noise.df[a], min(noise.pooled_df, 32)]).sum(), noise.df[a]
        )

        def statistic(shift, bar=0, a=a):  # if the truth lay this far above the estimate
            at_truth = max(variance[a] + noise.skew[a] * shift, 0.6 * variance[a])
            return abs(shift) / np.sqrt(at_truth) - bar

        p, bar = 2 * stats.t.sf(statistic(-effect[a]), df), stats.t.isf(0.025, df)
        low, high = (optimize.brentq(statistic, 0, far, args=(bar,)) for far in (-1e3, 1e3))
        if a in noise.lone:  # it must also stand out among single rows or clusters
            sizes = np.append(noise.errors * np.sqrt(noise.unit[a]), np.inf)
            p = max(p, np.mean(sizes >= abs(effect[a])))
            widest = np.quantile(sizes, 0.95, method="inverted_cdf")
            low, high = min(low, -widest), max(high, widest)
        close([row.p_value, row.ci_low, row.ci_high], [p, effect[a] + low, effect[a] + high])


def explained_share(effect, variance, share):
    return max(1 - share @ variance / np.cov(effect, aweights=share, ddof=0), 0)


def test_a_lone_row_far_out_is_no_rarer_than_one_among_all_the_rows():
    frame, options = records(sizes=(1, 1, 30, 30, 40), own=0)
    frame.loc[frame["a"] == "L00", "y"] += 40
    frame.loc[frame.index[frame["a"] == "L04"][:7], "y"] -= 12
    part, _, scores = staged(frame, **options)
    noise, ours = slow.level_noise(part.sample, scores.influence), scores.errors.own
    far = part.sample.levels.labels.index("L00")
    close(ours.p_values()[far], 1 / 101)
    sizes = np.sort(noise.errors)
    for alpha, place in ((0.05, 95), (0.03, 97)):  # the ceil((1 - alpha) 101)th smallest
        low, high = ours.interval(alpha)
        close((ours.effect - low)[far], sizes[place])
        assert (high - ours.effect)[far] > sizes[place]  # where the noise's skew reaches further


def test_reliability_is_zero_where_noise_explains_the_whole_spread():
    assert reliability(np.array([-1.0, 1]), np.array([2.0, 3]), np.ones(2)) == 0


@pytest.mark.parametrize(
    "k, sizes, count",
    [(9, [12, 9, 1], 1), (5, [90, 70, 50], 2), (4, [90, 70], 1), (196, [15, 13], 1)],
)
def test_a_shared_error_dominates_beyond_ten_variances_or_the_root_of_the_levels(k, sizes, count):
    rng = np.random.default_rng(0)
    variance, patterns = rng.uniform(1, 4, k), np.linalg.qr(rng.normal(size=(k, len(sizes))))[0]
    loadings = np.sqrt(variance)[:, None] * patterns * np.sqrt(sizes)
    turn = stats.ortho_group.rvs(len(sizes), random_state=0)
    for ours, expected in zip(
        split_dominant(loadings @ turn, variance), np.hsplit(loadings, [count]), strict=True
    ):
        close(ours @ ours.T, expected @ expected.T)
