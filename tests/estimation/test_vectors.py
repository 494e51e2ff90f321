"""`estimate` for vectors, against a known truth and the printed risks written out."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
from parts import staged
from slow import best_subset, constrained_lasso

from manyarms.estimation import estimate
from manyarms.estimation.nuisance.vectors import train_vector
from manyarms.estimation.simulation.scenarios import regimens
from manyarms.estimation.simulation.truth import effect_errors

SOLVERS = [("lasso", 0.3, constrained_lasso), ("subset", 2, best_subset)]


def roles(case):
    return {"outcome": case.outcome, "treatment": case.treatment, "covariates": case.covariates}


@pytest.mark.parametrize("binary", [True, False])
@pytest.mark.parametrize("weighting, components", [("residual", 40), ("ratio", 8)])
def test_the_working_components_are_found(binary, weighting, components):
    case = regimens(5000, components, binary=binary, seed=1)
    result = estimate(case.frame, **roles(case), weighting=weighting)
    errors = effect_errors(case, result)
    assert errors["true_error"] < 0.1 * (case.truth**2).sum()
    assert errors["support_recall"] == 1
    assert errors["coverage"] > 0.85


def test_more_components_than_rows_are_debiased():
    case = regimens(300, 400, binary=False, seed=0)
    frame = case.frame.assign(recovery=case.frame["recovery"] + case.frame["dose_7"])
    result = estimate(frame, **roles(case), outcome_model="linear")
    table, truth = result.table, case.truth.to_numpy() + (case.truth.index == "dose_7")
    assert result.diagnostics["debiased"] == 1
    assert table["flag"][6] == "above"
    assert 0.92 < np.mean((table["ci_low"] <= truth) & (truth <= table["ci_high"])) < 0.99


def test_a_mixture_with_text_copies_and_constants():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(
        {
            "dose": rng.normal(size=3000),
            "drug": rng.choice(["No", "Yes"], 3000, p=[0.3, 0.7]),
            "diet": rng.choice(["usual", "lean", "rich"], 3000),
            "unused": "No",
        }
    )
    signal = frame["dose"] + 2 * (frame["drug"] == "Yes") - (frame["diet"] == "rich")
    frame = frame.assign(grams=1000 * frame["dose"], y=signal + rng.normal(0, 0.5, 3000))
    names = ["dose", "drug", "diet", "unused", "grams"]
    table = estimate(frame, outcome="y", treatment=names, reference={"diet": "usual"}).table
    assert table["treatment"].tolist() == [*names[:2], "diet=lean", "diet=rich", *names[3:]]
    np.testing.assert_allclose(table["effect"][:4], [1, 2, 0, -1], atol=0.08)
    assert table["flag"][4:].tolist() == ["not estimable"] * 2
    assert table["note"][4:].tolist() == ["never varies", "duplicates dose"]


def test_the_units_of_a_dose_do_not_change_what_is_selected():
    case = regimens(1500, 15, binary=False, seed=2)
    units = np.geomspace(1e-3, 1e3, 15)
    scaled = case.frame.assign(**dict((case.frame[case.treatment] * units).items()))
    plain, other = (
        estimate(frame, **roles(case), outcome_model="linear").table
        for frame in (case.frame, scaled)
    )
    assert plain["lasso"].any()
    np.testing.assert_allclose(other["lasso"] * units, plain["lasso"], atol=1e-8)


@pytest.mark.parametrize("method, sparsity, solve", SOLVERS)
@pytest.mark.parametrize("binary", [True, False])
def test_papers_risks(method, sparsity, solve, binary):
    case, baseline = regimens(900, 3, binary=binary, seed=4), -1.0
    given = roles(case) | {"protocol": "paper", "outcome_model": "linear", "baseline": baseline}
    given |= {"method": method, "sparsity": sparsity}
    part, (models,), _ = staged(case.frame, **given)
    sample, folds, options = part.sample, part.folds, part.options
    treatment = sample.components.rows()
    first, second = treatment[folds.fold == 0], folds.rows(1)

    if binary:  # every combination, at its share of the first fold
        points = np.array(list(product([0.0, 1.0], repeat=3)))
        mass = np.array([(first == point).all(axis=1).mean() for point in points])
        fitted, density = train_vector(sample, 1.0 * (folds.fold == 0), np.arange(900), options)
        expected = fitted.expected + treatment.mean(axis=0)
        propensity = np.exp(density.log_conditional(treatment, expected))
        weight = np.array([(first == row).all(axis=1).mean() for row in treatment]) / propensity
    else:  # Gauss-Hermite quadrature under p, which is exact for this integrand
        nodes, weights = np.polynomial.hermite_e.hermegauss(3)
        root = np.linalg.cholesky(models.second_moment - np.outer(models.mean, models.mean))
        points = models.mean + np.array(list(product(nodes, repeat=3))) @ root.T
        mass = np.prod(list(product(weights / weights.sum(), repeat=3)), axis=1)
        weight = models.weight

    def mu(row, point):
        return models.prognosis[row] + point @ models.pilot

    def risk(beta):
        terms = []
        for row in second:
            own = treatment[row] @ beta
            correction = weight[row] * (sample.outcome[row] - mu(row, treatment[row])) * own
            average = mass @ ((mu(row, points) - baseline) * (points @ beta))
            square = own**2 if binary else mass @ (points @ beta) ** 2
            terms.append(-2 * (correction + average) + square)
        return np.mean(terms)

    ours = estimate(case.frame, **given).table["effect"]
    assert ours.any()
    np.testing.assert_allclose(ours, solve(risk, 3, sparsity), atol=1e-8)


def test_the_papers_binary_risk_warns_when_combinations_do_not_recur():
    case = regimens(900, 60, seed=0)
    result = estimate(case.frame, **roles(case), protocol="paper", outcome_model="linear")
    assert result.diagnostics["share_recurring"] == 0
    assert any("correction vanishes" in warning for warning in result.warnings)
