"""The mixed model for the centres, with one dense design, and the rounds that fit it.

effect = mean + covariates slopes + parent's effect + loadings errors + noise / sqrt(weight)
"""

from dataclasses import replace

import numpy as np
import pytest
from formula_records import close, indicators

from manyarms.estimation.data.level_covariates import LevelCovariates
from manyarms.estimation.data.revision import Revision
from manyarms.estimation.shrinkage.centres import CentreModel
from manyarms.estimation.shrinkage.empirical_bayes import Estimates, fit_prior
from manyarms.estimation.shrinkage.priors import candidate_priors

K = 16


def case(described=True):
    rng = np.random.default_rng(3)
    values, parent, loadings = rng.normal(size=(K, 3)), np.arange(K) % 4, rng.normal(size=(K, 1))
    values -= values.mean(axis=0)
    effect = 1 + 0.5 * rng.normal(size=K) + 3.0 * (np.arange(K) == 0)
    known = LevelCovariates(values[:, :0], np.empty(0, int), None)
    if described:
        effect += values @ [0.9, 0.5, -0.6] + np.array([-1, 0, 1.5, 0.4])[parent]
        known = LevelCovariates(values, np.array([0, 1, 1]), parent)
    variance, typical, lasting = rng.uniform(0.05, 0.3, (3, K))
    return Estimates(effect, variance, typical, lasting / 3, 0.3 * loadings), known


def dense_fit(known, loadings, variances, effect, weight):
    """Leave each level out in turn; then MacKay's update of the variances."""
    parents = np.empty((K, 0)) if known.parent is None else indicators(known.parent)
    true = np.c_[np.ones(K), known.values, parents]
    group = np.r_[-1, known.source, np.full(parents.shape[1], len(variances) - 1), -1]
    design, shared = np.c_[true, loadings], np.c_[0 * true, loadings]
    prior = np.diag(np.r_[0, 1 / variances[group[1:-1]], 1])

    def posterior(weight):
        covariance = np.linalg.inv(design.T @ np.diag(weight) @ design + prior)
        return covariance @ design.T @ (weight * effect), covariance

    rows = []
    for a in range(K):
        mean, covariance = posterior(weight * (np.arange(K) != a))
        own, error = design[a] - shared[a], shared[a]
        rows.append([own @ mean, own @ covariance @ own, error @ mean, error @ covariance @ error])
    mean, covariance = posterior(weight)
    decided = 1 - np.diag(covariance @ prior)
    updated = [
        (mean**2)[group == g].sum() / decided[group == g].sum() for g in range(group.max() + 1)
    ]
    return (
        np.array(rows).T,
        np.array(updated),
        np.var(known.values @ mean[1 : 1 + len(known.source)]),
    )


def figures(centres):
    return [centres.mean, centres.variance, centres.error, centres.error_variance]


def test_one_step_is_the_posterior_without_each_level_and_mackays_update():
    estimates, known = case()
    model = CentreModel.starting_from(0.7, known, estimates.loadings)
    given = estimates.effect, 1 / estimates.typical
    centres, model = model.fit(*given)
    expected, variances, explained = dense_fit(known, estimates.loadings, np.full(3, 0.7), *given)
    close(figures(centres), expected)
    close([*model.slope_variance, model.parent_variance], variances)
    close(centres.from_covariates, explained)


@pytest.mark.parametrize("parents, used", [(1, False), (2, True), (K - 1, True), (K, False)])
def test_one_family_or_only_children_give_parents_no_variance(parents, used):
    estimates, known = case()
    known = replace(known, parent=np.arange(K) % parents)
    assert CentreModel.starting_from(0.7, known, estimates.loadings).parent_variance == 0.7 * used


@pytest.mark.parametrize("described, rounds", [(False, 2), (True, 30)])
def test_the_fit_alternates_between_the_centres_and_the_priors(described, rounds):
    estimates, known = case(described)
    effect, typical = estimates.effect, estimates.typical
    priors = candidate_priors(effect, typical)
    start = (
        np.average((effect - np.median(effect)) ** 2, weights=1 / (typical + typical.mean())) / 2
    )
    variances, target, weight = np.full(3 * described, start), effect, 1 / (typical + start)
    for each in [priors.normal] * rounds + [priors] * 4:
        centres, variances, explained = dense_fit(
            known, estimates.loadings, variances, target, weight
        )
        gap, noise = effect - centres[0] - centres[2], estimates.variance + centres[1] + centres[3]
        probability, chance = each.weigh(gap, noise)
        precision = chance / np.add.outer(typical, each.variance)
        target = np.average(np.subtract.outer(effect, each.shift), axis=1, weights=precision)
        weight = precision.sum(axis=1)
    ours, shares = (
        fit_prior(estimates, known, Revision.none(0, len(estimates.effect))),
        priors.mixing @ probability,
    )
    close(figures(ours.centres), centres, 1e-5)  # the evidence is in single precision
    own = shares @ priors.variance + np.cov(priors.shift, aweights=shares, ddof=0)
    parts = np.array([explained, variances[-1] if described else 0, own])
    close([ours.by_covariates, ours.by_parent], parts[:2] / parts.sum(), 1e-5)
    assert (parts > 0.05).all() == described


def test_the_posterior_adds_the_precisions_of_each_component_and_the_estimate():
    estimates, known = case()
    fitted = fit_prior(estimates, known, Revision.none(0, len(estimates.effect)))
    mean, variance, error, error_variance = (each[:, None] for each in figures(fitted.centres))
    priors = candidate_priors(estimates.effect, estimates.typical)
    seen, noise = estimates.effect[:, None] - error, estimates.variance[:, None] + error_variance
    chance = priors.weigh((seen - mean)[:, 0], (noise + variance)[:, 0])[1]
    spread = priors.variance + variance
    left = 1 / (1 / spread + 1 / noise)
    means = left * ((mean + priors.shift) / spread + seen / noise)
    # An error that would recur is kept as far as the estimate outweighs the prior.
    left += estimates.lasting[:, None] * np.clip((spread - noise) / (spread + noise), 0, None)
    first = (chance * means).sum(axis=1)
    ours = fitted.posterior(estimates)
    close(ours.mean, first, 1e-3)  # families with a chance under 1e-4 are dropped
    close(ours.variance, (chance * (left + means**2)).sum(axis=1) - first**2, 1e-3)
