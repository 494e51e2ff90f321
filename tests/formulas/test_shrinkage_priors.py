"""The average over priors, each prior written out as a list of normals; and a mixture's summaries.

P(prior | gaps) goes as belief(prior) prod_a sum_j share_j N(gap_a; shift_j, v_j + noise).
"""

import numpy as np
import pytest
from formula_records import close
from scipy.optimize import brentq
from scipy.special import softmax
from scipy.stats import norm

from manyarms.estimation.shrinkage.posterior import Posterior
from manyarms.estimation.shrinkage.priors import candidate_priors


def listed_priors(effect, variance):
    """(belief, [(share, shift, variance, family), ...]) for each."""
    gaps, error = effect - np.median(effect), np.quantile(variance, 0.1) ** 0.5
    top = 3 * max(*np.abs(gaps), error)
    widths = np.exp(np.linspace(np.log(max(error / 12, top / 1e4)), np.log(top), 61))
    flat = widths**2 / (4 * max(np.mean(gaps**2), error**2) + widths**2) ** 2

    def centred(width):
        return 0, width**2, 3 if width > error else 2 if width > error / 2 else 1

    priors = [(0.8 * f / flat.sum(), [(1, *centred(w))]) for f, w in zip(flat, widths, strict=True)]
    wide = [w for w in widths[::5] if w >= error]
    pairs = [(narrow, w) for w in wide for narrow in widths[::5] if error / 4 < narrow < w]
    shares = [0.003, 0.01, 0.025, 0.05, 0.1, 0.2, 0.35, 0.5]
    for family, mean, spread, side in ((4, 0, 1, 0.5), (5, 0.8, 0.36, 0.25), (6, -0.8, 0.36, 0.25)):
        for w in wide:
            for s in shares[:6]:
                parts = [(1 - s, 0, 0, 0), (s, mean * w, spread * w**2, family)]
                priors.append((0.05 * side / len(wide) / 6, parts))
        for narrow, w in pairs:
            for s in shares:
                parts = [(1 - s, *centred(narrow)), (s, mean * w, spread * w**2, family)]
                priors.append((0.15 * side / len(pairs) / 8, parts))
    return priors


def estimates(size):
    rng = np.random.default_rng(1)
    variance = rng.uniform(0.02, 0.3, 25)
    return 0.2 + size * rng.normal(size=25) * np.r_[6, 5, np.ones(23)], variance


@pytest.mark.parametrize("size", [0.06, 0.4, 100])
def test_the_priors_are_normals_of_every_width_and_mixtures_with_a_few_that_differ(size):
    ours, listed = candidate_priors(*estimates(size)), listed_priors(*estimates(size))
    close(np.exp(ours.belief), [belief for belief, _ in listed])
    described = np.c_[np.ones(len(ours.shift)), ours.shift, ours.variance, ours.family]
    expected = [sum(s * np.array([1, *rest]) for s, *rest in parts) for _, parts in listed]
    close(ours.mixing.T @ described, expected)
    assert len(ours.normal.belief) == 61
    assert not ours.normal.shift.any()


def test_priors_and_components_are_weighed_by_bayes_rule():
    gap, noise = estimates(0.4)
    priors = candidate_priors(gap, noise)
    density = norm.pdf(gap[:, None], priors.shift, np.sqrt(noise[:, None] + priors.variance))
    joint = density[:, :, None] * priors.mixing  # level, component, prior
    probability = softmax(priors.belief + np.log(joint.sum(axis=1)).sum(axis=0))
    ours = priors.weigh(gap, noise)
    # The evidence is in single precision, and priors with a chance under 1e-7 are dropped.
    np.testing.assert_allclose(ours[0], probability, rtol=1e-4, atol=1e-12)
    chance = joint / joint.sum(axis=1, keepdims=True) @ probability
    np.testing.assert_allclose(ours[1], chance, atol=1e-5)


def mixture(k=30):
    rng = np.random.default_rng(2)
    means = rng.normal(size=(k, 1)) + 0.3 * rng.normal(size=(k, 4))
    return Posterior(rng.dirichlet(np.ones(4), k), means, rng.uniform(0.01, 0.2, (k, 4)))


def below(posterior, value):
    return (posterior.weight * norm.cdf(value, posterior.means, posterior.variances**0.5)).sum(1)


def quantiles(posterior, share):
    k = len(posterior.weight)
    return [brentq(lambda x, a=a: below(posterior, x)[a] - share, -9, 9) for a in range(k)]


def test_merging_keeps_each_familys_weight_mean_and_variance():
    whole, family = mixture(), np.array([5, 2, 5, 2])
    merged = Posterior.merged(whole.weight, whole.means, whole.variances, family)
    for column, name in enumerate([2, 5]):
        w, m, v = (x[:, family == name] for x in (whole.weight, whole.means, whole.variances))
        mean = np.average(m, axis=1, weights=w)
        close(merged.weight[:, column], w.sum(axis=1))
        close(merged.means[:, column], mean)
        close(merged.variances[:, column], np.average(v + m**2, axis=1, weights=w) - mean**2)
    second = (whole.weight * (whole.means**2 + whole.variances)).sum(axis=1)
    close(merged.variance, second - (whole.weight * whole.means).sum(axis=1) ** 2)


@pytest.mark.parametrize("chance, families", [(0.9e-4, 1), (1.1e-4, 2)])
def test_a_family_that_no_level_believes_in_is_left_out(chance, families):
    weight, ones = np.array([[1 - chance, chance], [1, 0]]), np.ones((2, 2))
    merged = Posterior.merged(weight, ones, ones, np.arange(2))
    close(merged.weight.sum(axis=1), 1)
    assert merged.weight.shape == (2, families)


def test_the_interval_has_equal_tails_unless_the_mean_lies_beyond():
    posterior = mixture(6)
    expected = [quantiles(posterior, share) for share in (0.025, 0.975)]
    np.testing.assert_allclose(posterior.interval(0.05), expected, atol=2e-6)  # 20 bisections
    means = np.array([[0, 90.0], [0, -90.0]])
    slim = Posterior(np.array([[0.99, 0.01]] * 2), means, np.full((2, 2), 0.01))
    low, high = slim.interval(0.05)
    close([high[0], low[1]], [0.9, -0.9])


def test_a_difference_from_one_level_has_both_variances():
    posterior, others = mixture(6), np.arange(6) != 2
    close(posterior.less(2).mean, posterior.mean - posterior.mean[2])
    close(posterior.less(2).variance, others * (posterior.variance + posterior.variance[2]))


def test_likely_ranks_count_the_others_above_with_the_scatter_of_coin_tosses():
    posterior, z, expected = mixture(60), norm.ppf(0.975), []
    values = np.array([posterior.quantile(share) for share in (0.975, 0.5, 0.025)])
    for a in range(60):
        above = np.array([np.delete(1 - below(posterior, value), a) for value in values[:, a]])
        (best, middle, worst), tosses = 1 + above.sum(axis=1), (above * (1 - above)).sum(axis=1)
        low = middle - np.hypot(middle - best, z * tosses[0] ** 0.5)
        expected.append([low, middle + np.hypot(worst - middle, z * tosses[2] ** 0.5)])
    np.testing.assert_array_equal(posterior.rank_interval(0.05), np.clip(expected, 1, 60).round().T)


def test_levels_that_are_far_apart_have_their_own_ranks_alone():
    posterior = Posterior(np.ones((5, 1)), -np.arange(5.0)[:, None], np.full((5, 1), 1e-4))
    close(posterior.rank_interval(0.05), [range(1, 6)] * 2)
