"""The second stage against generic solvers, brute force and its optimality conditions."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from slow import best_subset, constrained_lasso

from manyarms.estimation import InputError, sparse_regression
from manyarms.estimation.sparse.lasso import penalised_path
from manyarms.estimation.sparse.risk import Risk
from manyarms.estimation.sparse.subset import subset_path

seeds = st.integers(0, 10_000)


def correlated(seed, n, k):
    rng = np.random.default_rng(seed)
    features = (rng.normal(size=(n, k)) + rng.normal(size=(n, 1))) * rng.uniform(0.2, 5, k)
    return features, features[:, :3] @ rng.normal(size=3) + rng.normal(size=n)


@given(seeds, st.sampled_from([(60, 8), (25, 40)]))
def test_lasso_meets_its_optimality_conditions(seed, shape):
    features, outcome = correlated(seed, *shape)
    risk = Risk(features.T @ outcome / shape[0], features.T @ features / shape[0])
    scale = np.sqrt(risk.diagonal)
    penalties = np.abs(risk.linear / scale).max() * np.array([0.7, 0.2, 0.02])
    path = np.concatenate(list(penalised_path(risk, penalties, scale)))
    for penalty, effects in zip(penalties, path, strict=True):
        pull, active = (risk.linear - risk.gram @ effects) / scale, effects != 0
        assert active.any()
        np.testing.assert_allclose(pull[active], penalty * np.sign(effects[active]), atol=1e-8)
        assert (np.abs(pull) <= penalty + 1e-8).all()


@pytest.mark.parametrize("k", [4, 9, 15])
def test_best_subset_matches_enumeration(k):
    features, outcome = correlated(k, 50, k)
    risk = Risk(features.T @ outcome / 50, features.T @ features / 50)
    sizes = np.array([1, 2, 3, k - 1])
    for size, effects in zip(sizes, np.concatenate(list(subset_path(risk, sizes))), strict=True):
        np.testing.assert_allclose(effects, best_subset(risk.value, k, size), atol=1e-8)


@pytest.mark.parametrize("method, sparsity", [("lasso", 0.4), ("subset", 2)])
def test_general_risk_with_two_measures_matches_its_formula(method, sparsity):
    rng = np.random.default_rng(1)
    n, m, k = 40, 7, 4
    features, observed = rng.normal(size=(m, k)), rng.integers(m, size=n)
    own, each = rng.normal(size=n), rng.normal(1, 1, size=(n, m))
    first, second = rng.dirichlet(np.ones(m), 2)

    def risk(beta):
        fitted = features @ beta
        return -2 * np.mean(own * fitted[observed] + each @ (first * fitted)) + second @ fitted**2

    fit = sparse_regression(
        features, own, level_pseudo_outcomes=each, observed=observed, measure=first,
        gram_measure=second, method=method, sparsity=sparsity,
    )  # fmt: skip
    solve = constrained_lasso if method == "lasso" else best_subset
    assert fit.effect.any()
    np.testing.assert_allclose(fit.effect, solve(risk, k, sparsity), atol=1e-8)


def test_a_risk_that_is_unbounded_below_is_refused():
    with pytest.raises(InputError, match="unbounded below"):
        sparse_regression(
            np.eye(3), np.ones(30), observed=np.arange(30) % 3, gram_measure=[0.5, 0.5, 0]
        )
