"""Cross-validation of R(beta) = -2 b'beta + beta'G beta, as squared error on held-out rows."""

from itertools import combinations

import numpy as np
import pytest
from formula_records import close, indicators
from sklearn.linear_model import Lasso

from manyarms.estimation.sparse.risk import Risk, Risks
from manyarms.estimation.sparse.tuning import cross_validate, fit_lasso, fit_sparse, fit_subset

FOLD = np.repeat([0, 1, 2], [50, 70, 80])


def regression(k, diagonal):
    rng = np.random.default_rng(7)
    design = (rng.normal(size=(200, k)) + rng.normal(size=(200, 1))) * np.arange(1, k + 1)
    if diagonal:
        design = indicators(np.arange(200) % k) * np.linspace(1, 2, k)
    target = design[:, :2] @ [1.5, -1] + rng.normal(size=200)
    masks = indicators(FOLD).T
    gram = masks @ design**2 if diagonal else np.array([design.T * x @ design for x in masks])
    return design, target, Risks.from_fold_sums(masks * target @ design, gram, masks.sum(axis=1))


def held_out(design, target, solve):
    """The mean squared error out of fold, less that of predicting zero."""
    effects = np.array([solve(design[j != FOLD], target[j != FOLD]) for j in range(3)])
    return np.mean((target - (design * effects[FOLD]).sum(axis=1)) ** 2 - target**2)


@pytest.mark.parametrize("diagonal", [True, False])
def test_the_lasso_is_tuned_on_standardised_columns_with_more_penalty_in_the_splits(diagonal):
    design, target, risks = regression(8, diagonal)
    scale = np.sqrt(np.mean(design**2, axis=0))
    pull = np.abs(target @ design) / 200 / scale
    steps = (
        np.geomspace(pull.max(), np.median(pull) / 20, 45)
        if diagonal
        else pull.max() * np.logspace(0, -6, 120)
    )
    fit = fit_lasso(risks)
    penalties = [1e6 * pull.max(), *steps, 1e-9][: len(fit.curve)]

    def lasso(penalty):
        model = Lasso(penalty * (1 + 1e-12), fit_intercept=False, tol=1e-10, max_iter=10_000)
        return lambda x, y: model.fit(x / scale, y).coef_ / scale

    solutions = np.array([lasso(each)(design, target) for each in penalties])
    curve = [held_out(design, target, lasso(each * 1.5**0.5)) for each in penalties]
    close(
        fit.curve[:, [0, 2]].T, [np.abs(solutions).sum(axis=1), curve], 1e-6
    )  # coordinate descent
    close(fit.curve[2:, 1], np.count_nonzero(solutions[2:], axis=1))
    close([*fit.effects, fit.risk], [*solutions[np.argmin(curve)], min(curve)], 1e-6)
    assert 0 < np.count_nonzero(fit.effects) < 8
    assert len(curve) == (47 if diagonal else np.argmin(curve) + 11)  # a costly path stops early


def test_best_subset_is_tuned_over_every_size_unless_one_is_given():
    design, target, risks = regression(6, False)

    def best(size):
        def solve(x, y):
            fits = [
                np.linalg.pinv(x * np.isin(range(6), kept)) @ y
                for kept in combinations(range(6), size)
            ]
            return min(fits, key=lambda effects: np.linalg.norm(y - x @ effects))

        return solve

    curve, fit = [held_out(design, target, best(size)) for size in range(7)], fit_subset(risks)
    close(fit.curve.T, [range(7), range(7), curve])
    close([*fit.effects, fit.risk], [*best(np.argmin(curve))(design, target), min(curve)])
    forced = fit_sparse(risks, "subset", 4)
    close([*forced["subset"].effects, forced["subset"].risk], [*best(4)(design, target), curve[4]])
    close(forced["lasso"].effects, fit_lasso(risks).effects)
    close(
        cross_validate(risks, lambda risk: np.linalg.solve(risk.gram, risk.linear)).risk, curve[6]
    )


@pytest.mark.parametrize("k, steps", [(21, 2), (100, 18), (2000, 40)])
def test_sizes_beyond_twenty_grow_by_about_a_tenth(k, steps):
    risks = Risks.from_fold_sums(
        np.tile(np.arange(1.0, k + 1), (2, 1)), np.ones((2, k)), np.ones(2)
    )
    larger = [round(20 * (k / 20) ** (j / (steps - 1))) for j in range(steps)]
    assert list(fit_subset(risks).curve[:, 0]) == [*range(20), *larger]


@pytest.mark.parametrize("gram, top", [(np.array([1, 2.0]), 1), (np.diag([1, 2.0]), 10)])
def test_the_paper_tunes_the_plain_bound_on_its_third_fold(gram, top):
    linear = np.array([2, -1.0])
    fit = fit_lasso(Risks.held_out(Risk(linear, gram), Risk(1.5 * linear, gram)))
    bounds = np.r_[0, 2.5 * np.geomspace(1e-3, top, 50)].clip(max=2.5)
    close(fit.curve[:, 0], bounds[: len(fit.curve)])
    close([*fit.effects, fit.risk], [2, -0.5, 4.5 - 2 * 1.5 * 4.5])


def test_an_effect_that_is_zero_but_for_rounding_leaves_the_thresholds_as_they_are():
    """The level that is the median baseline has one."""

    def curve(first):
        linear = np.outer([1, 1.1, 0.9], [first, 1, -2, 4])
        return fit_lasso(Risks.from_fold_sums(linear, np.ones((3, 4)), np.ones(3))).curve[:, 0]

    close(curve(1e-16), curve(0))
