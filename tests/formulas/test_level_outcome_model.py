"""The outcome model f: the linear fit, a user's model, the trees' slope and the exact refit."""

import re

import numpy as np
import pytest
from level_records import (
    LINKS,
    all_close,
    close,
    covariate_matrix,
    indicators,
    least_squares,
    records,
)
from parts import sample_of, split, staged
from scipy import linalg, optimize
from sklearn.ensemble import ExtraTreesRegressor

from manyarms.estimation import estimate
from manyarms.estimation.nuisance.linear import fit_linear
from manyarms.estimation.nuisance.outcome import Prediction
from manyarms.estimation.nuisance.projection import Projection
from manyarms.estimation.nuisance.refit import LevelModel
from manyarms.estimation.numerics.design import centred

STUDIES = [
    ("plain", "weights"),
    ("plain", "category weights"),
    ("binary", "category"),
    ("trials", "category weights"),
    ("counts", "weights"),
    ("amounts", "category"),
]


def model_of(frame, options):
    (part,) = split(frame, **options)
    return part, LevelModel(part.sample, part.sample.levels.code, part.family.link, part.options)


def noise_over_signal(y, weight, at, values):
    """A category's ridge, by one-way analysis of variance of the outcome within levels."""
    residual = y - at @ least_squares(at, y, weight)
    means, mass = values @ least_squares(values, residual, weight), weight @ values
    noise = weight @ (residual - means) ** 2 / (mass.sum() - len(mass))
    signal = (weight @ means**2 - len(mass) * noise) / (mass.sum() - mass @ mass / mass.sum())
    return np.clip(noise / signal, 0.1, 1e4) if signal > 0 else 1e4


@pytest.mark.parametrize(
    "family, design, shrink",
    [
        *((*study, True) for study in STUDIES),
        ("plain", "category", False),
        ("plain", "category that decides", True),
        ("plain", "category that is idle", True),
    ],
)
def test_the_linear_fit_maximises_a_penalised_likelihood(family, design, shrink):
    frame, options = records(family, design)
    if "that" in design:
        turn = frame.groupby("area").cumcount()
        frame["y"] += 30 * (frame["area"].factorize()[0] if "decides" in design else turn % 2)
    part, model = model_of(frame, options)
    sample, (mean, link, slope), curved = part.sample, LINKS[family], family != "plain"
    y, weight, at = sample.outcome, sample.weight * sample.units, indicators(sample.levels.code)
    x, k, rate = covariate_matrix(sample), at.shape[1], np.average(y, weights=weight)
    columns, penalty = np.c_[at, x], np.full(k + x.shape[1], float(curved))
    for values in map(indicators, sample.covariates.categories):
        rows = sample.units * noise_over_signal(y, sample.weight, at, values) if shrink else 1e-3
        penalty[k + 3 :] = max(rows * slope(rate), curved)

    def loss(beta, offset):  # half the deviance, or for 0/1 outcomes the log likelihood
        mu = mean(offset + columns @ beta)
        rows = (y - mu) ** 2 / 2
        if family in ("binary", "trials"):
            rows = -y * np.log(mu) - (1 - y) * np.log(1 - mu)
        elif curved:
            rows = mu - y + y * np.log(y.clip(1e-300) / mu)
        return weight @ rows + penalty @ beta**2 / 2

    # Newton's method, up to where a step gains under 1e-5 of the loss. The offset is free.
    beta, offset = np.zeros(len(penalty)), link(rate)
    while True:
        mu, before = mean(offset + columns @ beta), loss(beta, offset)
        hessian = (columns.T * weight * slope(mu)) @ columns + np.diag(penalty)
        step = np.linalg.solve(hessian, (weight * (y - mu)) @ columns - penalty * beta)
        beta += next(step / 2**j for j in range(30) if loss(beta + step / 2**j, offset) <= before)
        if not curved or loss(beta, offset) > before * (1 - 1e-5):
            break
        offset, beta[:k] = offset + beta[:k].mean(), beta[:k] - beta[:k].mean()
    ours = fit_linear(sample.covariates, model.loss, shrink)
    tolerance = 1e-5 if "category" in design else 1e-8  # categories take conjugate gradients
    all_close(ours, {"predictor": offset + x @ beta[k:], "intercept": beta[:k]}, tolerance)
    close(sum(ours.category_effects), x[:, 3:] @ beta[k + 3 :], tolerance)


def with_intercepts(sample, family, eta):
    """Four Newton steps of at most 1 for each level's intercept, under a standard normal prior."""
    (mean, _, slope), weight = LINKS[family], sample.weight * sample.units
    at = indicators(sample.levels.code)
    alpha = np.zeros(at.shape[1])
    for _ in range(4 * (family != "plain")):
        mu = mean(eta + at @ alpha)
        score = (weight * (sample.outcome - mu)) @ at - alpha
        alpha += np.clip(score / ((weight * slope(mu)) @ at + 1), -1, 1)
    return mean(eta + at @ alpha)


def calibrated(sample, family, eta):
    mean = LINKS[family][0]
    if family == "plain":
        return eta
    shift = optimize.brentq(lambda x: sample.weight @ (mean(eta + x) - sample.outcome), -20, 20)
    return mean(eta + shift)


@pytest.mark.parametrize("family, design", STUDIES)
def test_the_refit_is_one_weighted_regression_on_the_covariates_and_levels(family, design):
    frame, options = records(family, design, effect=1.2)
    part, _, scores = staged(frame, **options)
    sample, (_, link, slope), ours = part.sample, LINKS[family], scores.influence.model
    start = fit_linear(sample.covariates, model_of(frame, options)[1].loss, family != "plain")
    y, first = sample.outcome, calibrated(sample, family, start.predictor)
    fitted, x = with_intercepts(sample, family, link(first)), covariate_matrix(sample)
    columns = np.c_[x, indicators(sample.levels.code)]
    beta = least_squares(columns, (y - fitted) / slope(fitted), sample.weight * slope(fitted))
    f = first + slope(first) * (x @ beta[: x.shape[1]])
    f += slope(first) * (sample.weight @ (y - f)) / (sample.weight @ slope(first))
    most = 1 - (1 - first) / 4 if family in ("binary", "trials") else np.inf
    expected = {"first": first, "prognosis": f, "slope": slope(first)}
    expected["inside"] = f if family == "plain" else f.clip(first / 4, most)
    expected["residual"] = y - fitted - slope(fitted) * (columns @ beta)
    all_close(ours, expected, 1e-5 if "category" in design else 1e-8)  # conjugate gradients


@pytest.mark.parametrize("family", ["plain", "trials"])
@pytest.mark.parametrize("size, least, most", [(-1, 0, 0), (2, 0.1, 0.9), (0.2, 1, 1)])
def test_the_trees_count_by_their_held_out_slope_from_zero_to_one(family, size, least, most):
    frame, options = records(family, "weights", own=0)
    part, model = model_of(frame, options)
    sample, at = part.sample, indicators(part.sample.levels.code)
    linear, curve = -0.4 * frame["x2"].to_numpy(), size * frame["x1"].to_numpy()
    fitted = with_intercepts(sample, family, linear)
    spread = LINKS[family][2](fitted)
    curve_within = curve - at @ least_squares(at, curve, sample.weight * spread)
    working = (sample.outcome - fitted) / spread
    slope = least_squares(curve_within[:, None], working, sample.weight * spread)[0].clip(0, 1)
    assert least <= slope <= most
    folds = [Prediction(linear[rows], curve[rows]) for rows in map(part.folds.rows, range(5))]
    close(model.gather(part.folds, folds), calibrated(sample, family, linear + slope * curve))


@pytest.mark.parametrize(
    "family, design, estimand",
    [("plain", "category weights", "direct"), ("binary", "", "direct"), ("counts", "", "indirect")],
)
def test_a_users_model_is_backfitted_with_the_intercepts_out_of_fold(family, design, estimand):
    frame, options = records(family, design)
    options |= {"outcome_model": ExtraTreesRegressor(2, min_samples_leaf=4), "estimand": estimand}
    part, nuisances, _ = staged(frame, **options, folds=2, seed=7)
    sample, (mean, link, _), direct = part.sample, LINKS[family], estimand == "direct"
    level, train = sample.levels.code * direct, part.folds.fold != 1
    loss = LevelModel(sample, level, part.family.link, part.options).loss
    start = fit_linear(sample.covariates, loss, family != "plain")
    x = np.column_stack([sample.covariates.dense, *start.category_effects])
    y, weight, at = sample.outcome[train], loss.weight[train], indicators(level)[train]
    fitted, rate = mean(start.predictor[train]), np.average(y, weights=weight)
    for _ in range(2 if direct else 1):
        target = y - at @ least_squares(at, y - fitted, weight)
        trees = ExtraTreesRegressor(2, min_samples_leaf=4, random_state=7)
        fitted = trees.fit(x[train], target, weight).predict(x[train])
    predicted = trees.predict(x[~train]) + rate - np.average(fitted, weights=weight)
    if family != "plain":
        predicted = predicted.clip(rate / 20, 1 - (1 - rate) / 20 if family == "binary" else None)
    ours = nuisances[1].prognosis if direct else nuisances[1].expected
    all_close(ours, {"linear": start.predictor[~train], "whole": link(predicted)})


def test_mixtures_of_optional_columns_are_left_out_if_four_times_more_between_levels():
    frame, options = records(design="weights")
    sample, rng = sample_of(frame, **options), np.random.default_rng(0)
    x, y, weight = sample.covariates.dense, sample.outcome, sample.weight
    at = indicators(sample.levels.code)
    optional = rng.normal(size=(len(y), 4)) + at @ rng.normal(size=(12, 4)) * [0.5, 2, 3, 6]
    optional = np.c_[optional, x[:, 0]] @ rng.normal(size=(5, 5))
    beta = least_squares(np.c_[x, at], optional[:, :4], weight)
    within, between = optional[:, :4] - np.c_[x, at] @ beta, at @ beta[3:]
    between -= np.average(between, axis=0, weights=weight)
    ratio, mixtures = linalg.eigh(*((each.T * weight) @ each for each in (between, within)))
    assert ((ratio > 1) & (ratio < 4)).any() and ((ratio > 4) & (ratio < 8)).any(), ratio
    columns = np.c_[x, within @ mixtures[:, ratio < 4], at]
    fitted, left = columns @ least_squares(columns, y, weight), y[:, None].copy()
    ours = Projection(sample.covariates, weight, optional, sample.levels.code)
    close(ours.explained(left), weight @ fitted**2 / (weight @ y**2))
    ours.residualise(left)
    close(left[:, 0], y - fitted)
    assert ours.df == columns.shape[1]

    both = np.c_[y, x[:, 0]]  # as a design, of which the second column has nothing left
    design, squares = ours.residual(centred(both, np.zeros(2), np.ones(2)), weight @ both**2)
    close(design.rows(), np.c_[y - fitted, 0 * y])
    assert squares[1] == 0 and squares[0] == pytest.approx(weight @ (y - fitted) ** 2)


@pytest.mark.parametrize("design", ["weights", "category weights"])
def test_the_modes_of_error_are_the_slopes_and_refits_to_random_signs(design):
    frame, options = records(design=design)
    sample = sample_of(frame, **options)
    weight, level, x = sample.weight, sample.levels.code, covariate_matrix(sample)
    ours, absorbed = (
        Projection(sample.covariates, weight, None, level),
        np.c_[x[:, 3:], indicators(level)],
    )
    modes = ours.predict(ours.error_modes) + ours.error_modes.effects[level]
    within = x[:, :3] - absorbed @ least_squares(absorbed, x[:, :3], weight)
    covariance = within @ np.linalg.inv((within.T * weight) @ within) @ within.T
    close(modes[:, :3] @ modes[:, :3].T, covariance, 1e-6)  # conjugate gradients, here and below
    if "category" in design:
        assert ours.signs.shape[1] == 256 and set(ours.signs.flat) == {-1, 1}
        assert abs(ours.signs.mean()) < 0.02
        noise = ours.signs / np.sqrt(weight)[:, None]
        fitted = absorbed @ least_squares(absorbed, noise, weight)
        close(modes[:, 3:], fitted / 16, 1e-6)
        close(ours.df, 3 + np.mean(weight @ fitted**2), 1e-6)
        assert ours.df == pytest.approx(np.linalg.matrix_rank(np.c_[x, absorbed]), abs=1.5)
    other = np.random.default_rng(0).normal(size=len(weight))
    sums = (indicators(level).T * other) @ ours.predict(ours.error_modes)
    close(ours.predicted_sums(ours.error_modes, level, other), sums)


@pytest.mark.parametrize("k, ratio", [(8, 18), (8, 22), (8, 300), (60, 28), (60, 33), (8, np.inf)])
def test_a_covariate_that_hardly_varies_within_levels_gets_a_warning(k, ratio):
    """That is with 20 times more of its variance between levels, and more than k / 2 times."""
    frame, options = records(sizes=[5] * k)
    between = frame.groupby("a")["x1"].transform("mean")
    within, between = frame["x1"] - between, between - between.mean()
    frame["peers"] = within / within.std() + between / between.std() * min(ratio, 9e3) ** 0.5
    covariates = ["peers"] if ratio < np.inf else ["x1", "peers"]
    warnings = estimate(frame, **options | {"covariates": covariates}).warnings
    found = [text for text in warnings if text.startswith('Covariate "peers"')]
    assert len(found) == (ratio > max(20, k / 2))
    for text in found:
        if ratio == np.inf:
            assert "not adjusted for" in text
        else:
            assert float(re.search(r"about (\S+) times", text)[1]) >= round(
                (1 + ratio / k) ** 0.5, 1
            )
