"""Levels against the paper's risk written out with a dense n-by-k array."""

import numpy as np
import pytest
from parts import staged
from slow import best_subset, constrained_lasso

from manyarms.estimation import estimate
from manyarms.estimation.nuisance.balancing import Features
from manyarms.estimation.nuisance.propensity_terms import propensity_terms
from manyarms.estimation.simulation.scenarios import schools

K, BASELINE = 6, 0.1
CASE = schools(900, K, active=0.5, seed=3)
COMMON = {"outcome": "score", "treatment": "school", "covariates": CASE.covariates[:3]}
SOLVERS = [("lasso", 0.5, constrained_lasso), ("subset", 2, best_subset)]


def effects(sample, **options):
    table = estimate(CASE.frame, **COMMON, **options).table
    return table.set_index("treatment").loc[sample.levels.labels, "effect"].to_numpy()


@pytest.mark.parametrize("method, sparsity, solve", SOLVERS)
@pytest.mark.parametrize("score", ["dr", "ipw", "plugin"])
@pytest.mark.parametrize("level_weights", ["rows", "equal"])
def test_the_papers_risk(method, sparsity, solve, score, level_weights):
    given = {"protocol": "paper", "outcome_model": "linear", "baseline": BASELINE, "score": score}
    given |= {"level_weights": level_weights, "method": method, "sparsity": sparsity}
    part, (models,), _ = staged(CASE.frame, **COMMON, **given)
    sample, folds = part.sample, part.folds
    at_level = np.eye(K)[sample.levels.code]
    mu = models.prognosis[:, None] + models.intercept
    weighted = at_level * models.inverse_propensity[:, None]
    outcome = sample.outcome[:, None]
    pseudo = {"dr": weighted * (outcome - mu) + mu, "ipw": weighted * outcome, "plugin": mu}[score]
    first, second = folds.fold == 0, folds.fold == 1

    def risk(beta):
        if level_weights == "equal":
            return np.mean((beta**2 - 2 * (pseudo[second] - BASELINE) * beta).mean(axis=1))
        pull = ((pseudo[second] - BASELINE) * at_level[first].mean(axis=0) * beta).sum(axis=1)
        return np.mean(-2 * pull + (at_level[second] @ beta) ** 2)

    ours = effects(sample, **given)
    assert ours.any()
    np.testing.assert_allclose(ours, solve(risk, K, sparsity), atol=1e-8)


@pytest.mark.parametrize("method, sparsity, solve", SOLVERS)
@pytest.mark.parametrize("weighting", ["balancing", "propensity"])
def test_cross_fitted_risk(method, sparsity, solve, weighting):
    given = {"outcome_model": "linear", "baseline": BASELINE, "weighting": weighting}
    given |= {"method": method, "sparsity": sparsity}
    part, _, scores = staged(CASE.frame, **COMMON, **given)
    sample = part.sample
    at_level = np.eye(K)[sample.levels.code]
    x = CASE.frame[COMMON["covariates"]].to_numpy()
    linear = x @ np.linalg.lstsq(np.c_[x, at_level], sample.outcome)[0][:3]
    x = np.c_[x, propensity_terms(sample, Features(sample, linear))]
    mu = x @ np.linalg.lstsq(np.c_[x, at_level], sample.outcome)[0][:-K, None]
    pseudo = (
        at_level * (len(mu) * scores.influence.weight)[:, None] * (sample.outcome[:, None] - mu)
        + mu
    )

    def risk(beta):
        pull = ((pseudo - BASELINE) * at_level.mean(axis=0) * beta).sum(axis=1)
        return np.mean(-2 * pull + (at_level @ beta) ** 2)

    np.testing.assert_allclose(scores.influence.weight @ at_level, 1)
    ours = effects(sample, **given)
    assert ours.any()
    np.testing.assert_allclose(ours, solve(risk, K, sparsity), atol=1e-8)
