"""Propensities and their terms, and the estimators that rest on them: indirect, and the paper's."""

import numpy as np
import pytest
from level_records import (
    all_close,
    by_level,
    close,
    covariate_matrix,
    indicators,
    least_squares,
    records,
)
from parts import sample_of, staged
from scipy import linalg, special, stats
from sklearn.dummy import DummyClassifier
from sklearn.linear_model import LogisticRegression

from manyarms.estimation import estimate
from manyarms.estimation.nuisance.balancing import Features
from manyarms.estimation.nuisance.linear import WithinLoss, fit_linear
from manyarms.estimation.nuisance.multinomial import fit_discriminants
from manyarms.estimation.nuisance.propensity_terms import propensity_terms

SINGLE = 2e-5  # the built-in model's odds, and the propensity terms, are in single precision


def discriminants(x, level, weight):
    """Rows and shrunken class means on Fisher's axes, and the classes' shares."""
    at = indicators(level)
    mass, means = weight @ at, least_squares(at, x, weight)
    total, classes = weight.sum(), np.count_nonzero(mass)
    centre, left = weight @ x / total, x - at @ means
    within = (left.T * weight) @ left / (total - classes) + 1e-3 * np.eye(x.shape[1])
    spread, axes = linalg.eigh(np.cov(means.T, aweights=mass, ddof=0), within)
    signal = (spread - (classes - 1) / total).clip(0)
    trust = signal / (signal + 1 / mass.clip(1e-300)[:, None])
    return (x - centre) @ axes, trust * ((means - centre) @ axes), mass / total


def bayes_rule(position, means, share):
    distance = ((position[:, None] - means) ** 2).sum(axis=2)
    return special.softmax(np.log(share.clip(1e-300)) - distance / 2, axis=1)


def test_discriminants_are_bayes_rule_for_normals_with_shrunken_means():
    frame, options = records(design="weights", mix=1)
    sample = sample_of(frame, **options)
    x, level = sample.covariates.dense, sample.levels.code
    weight = sample.weight * (level != 3)  # one level is not seen
    odds = fit_discriminants(x, level, weight, 12).odds(x, np.float64)
    close(odds / odds.sum(axis=1, keepdims=True), bayes_rule(*discriminants(x, level, weight)))


@pytest.mark.parametrize(
    "sizes, kinds", [((100, 150, 300, 350, 400, 450), 3), ((500,) * 2, 2), ((2500,) * 25, 24)]
)
def test_propensity_terms_are_the_chances_of_a_few_kinds_of_level(sizes, kinds):
    frame, options = records(design="weights", sizes=sizes)
    sample = sample_of(frame, **options | {"covariates": ["x1", "flag"]})
    features = Features(sample, frame["x2"].to_numpy())
    z = features.at(np.arange(len(frame)))
    position, means, share = discriminants(z, sample.levels.code, sample.weight)
    apart = ((means[:, None] - means) ** 2).sum(axis=2)
    leaders = [np.argmax(share * (means**2).sum(axis=1))]
    while len(leaders) < kinds:  # each the farthest from those before it, by share
        leaders.append(np.argmax(share * apart[leaders].min(axis=0)))
    kind = indicators(apart[leaders].argmin(axis=0))
    means, share, position = least_squares(kind, means, share), share @ kind, position[:500]
    chance = bayes_rule(position, means, share)
    expected = np.c_[chance - share, chance * (position @ means.T)]
    close(propensity_terms(sample, features)[:500], expected, SINGLE)


@pytest.mark.parametrize("rows, score", [(199, "dr"), (200, "dr"), (200, "plugin"), (200, "ipw")])
def test_the_propensity_terms_join_the_refit_from_two_hundred_rows_a_level(rows, score):
    frame, options = records(sizes=[rows] * 4)
    part, _, scores = staged(frame, **options, score=score)
    sample, model = part.sample, scores.influence.model
    x = sample.covariates.dense[:, : 0 if score == "ipw" else None]
    if (rows, score) == (200, "dr"):
        x = np.c_[x, propensity_terms(sample, Features(sample, model.first))[:, 1:]]
        assert np.linalg.matrix_rank(x, tol=1e-3) == 6
    beta = least_squares(np.c_[x, indicators(sample.levels.code)], sample.outcome, sample.weight)
    f = x @ beta[:-4]
    close(model.prognosis, f - f.mean() + sample.outcome.mean(), SINGLE)


@pytest.mark.parametrize("design", ["weights", "category"])
def test_propensity_weights_are_the_share_over_the_propensity_out_of_fold(design):
    frame, options = records(design=design)
    part, nuisances, _ = staged(frame, **options, propensity_model=LogisticRegression(), folds=2)
    sample, level, unseen = part.sample, part.sample.levels.code, 0
    for fold, ours in enumerate(nuisances):
        train, x = part.folds.fold != fold, sample.covariates.dense
        if design == "category":  # which enters by its shrunken effect on the outcome
            loss = WithinLoss(sample.outcome, sample.weight * train, level, 12)
            x = np.c_[x, stats.zscore(fit_linear(sample.covariates, loss).category_effects[0])]
        model = LogisticRegression().fit(x[train], level[train], sample.weight[train])
        seen = level[~train, None] == model.classes_
        own = (model.predict_proba(x[~train]) * seen).sum(axis=1)
        share = np.average(indicators(level), axis=0, weights=sample.weight * train)[level[~train]]
        close(ours.ratio, np.divide(share, own, out=np.ones(len(own)), where=seen.any(axis=1)))
        unseen += (~seen.any(axis=1)).sum()
    assert unseen


def test_a_propensity_of_zero_gives_a_ratio_of_a_million():
    frame, options = records(sizes=(20, 40))
    model = DummyClassifier(strategy="most_frequent")
    part, nuisances, _ = staged(frame, **options, propensity_model=model)
    ratio = part.folds.gather([each.ratio for each in nuisances])
    close(ratio, np.where(frame["a"] == "L00", 1e6, 2 / 3))


@pytest.mark.parametrize(
    "family, design",
    [("plain", "weights"), ("plain", "category weights"), ("binary", "nested"), ("counts", "")],
)
def test_the_excess_is_the_covariance_of_the_level_with_the_outcome_given_x(family, design):
    frame, options = records(family, design)
    options |= {"estimand": "indirect", "propensity_model": LogisticRegression(), "folds": 2}
    part, _, scores = staged(frame, **options)
    sample, model, level = part.sample, scores.influence.model, part.sample.levels.code
    at, s, y, x = indicators(level), sample.weight, sample.outcome, sample.covariates.dense
    propensity = np.zeros(at.shape)
    for test in (part.folds.fold == 0, part.folds.fold == 1):
        fit = LogisticRegression().fit(x[~test], level[~test], s[~test])
        propensity[np.ix_(test, fit.classes_)] = fit.predict_proba(x[test])
    if family == "plain":  # m has one intercept for all levels
        columns = np.c_[np.ones(len(y)), covariate_matrix(sample)]
        close(model.prognosis, columns @ least_squares(columns, y, s), 1e-6)  # conjugate gradients
    residual, own, kept = y - model.prognosis, (at * propensity).sum(axis=1), 1
    pulls = (at - propensity) * (s * residual)[:, None] / (s @ at)
    excess, observed, first = pulls.sum(axis=0), *least_squares(at, np.c_[y, model.first], s).T
    assert np.abs(excess - least_squares(at, residual, s)).max() > 0.01
    expected = observed - excess
    if family != "plain":
        expected = expected.clip(first / 4, 1 - (1 - first) / 4 if family == "binary" else None)
    for values in map(indicators, sample.covariates.categories):  # which absorb some of the noise
        noise = model.projection.signs / np.sqrt(s)[:, None]
        fitted = values @ least_squares(values, noise, s)
        taken, left = (
            np.square((at - propensity).T * s @ e).sum(1) for e in (fitted, noise - fitted)
        )
        kept = left / (left + taken)
    influence = {"estimate": excess, "residual": residual, "propensity": own, "kept": kept}
    influence |= {"weight": s / (at @ (s @ at)), "others": ((1 - at) * pulls**2).sum(axis=0)}
    influence["fitted"] = model.prognosis + at @ excess
    if family == "counts":  # a row of many events counts only what a fit within levels leaves
        influence["fitted"] = fitted = scores.influence.fitted
        left = np.sum((s * (y - fitted)) ** 2) / (1 - at.shape[1] / len(y))
        influence["others"] *= min(left / np.sum((s * residual) ** 2), 1)
    all_close(scores.influence, influence, 1e-7)

    result = estimate(frame, **options)
    columns = {"observed": observed, "expected": expected, "excess": observed - expected}
    columns["ratio"] = np.nan if family == "plain" else observed / expected
    all_close(by_level(result, sample), columns | {"unshrunk": observed - expected})
    loss = np.log((at @ (s @ at))[own > 0] / len(y) / own[own > 0]).mean()
    mse = np.average(residual**2, weights=s) / (1 - model.projection.df / len(y)) ** 2
    all_close(result.diagnostics, {"propensity_loss": loss, "outcome_mse": mse})


@pytest.mark.parametrize("elsewhere", [0.004, 0.006])
def test_a_level_is_not_estimable_if_its_people_go_elsewhere_a_hundredth_as_often(elsewhere):
    class Known(LogisticRegression):
        def predict_proba(self, x):
            home = np.where(x[:, 1] > 0, 1 - elsewhere, 1e-3)
            return np.c_[home, (1 - home) / 2, (1 - home) / 2]

    frame, options = records(sizes=(40, 20, 20))
    frame = frame.sort_values("a")
    frame["x2"] += 50 * (frame["a"] == "L00")
    table = estimate(frame, **options, estimand="indirect", propensity_model=Known()).table
    alone = elsewhere < 0.01 * (1 - 0.5)
    assert list(table["flag"] == "not estimable") == [alone, False, False]
    assert ('absorbed by covariates such as "x2"' in table["note"][0]) == alone


@pytest.mark.parametrize("score", ["dr", "ipw", "plugin"])
def test_the_papers_nuisances_come_from_its_first_fold_and_its_errors_from_the_second(score):
    frame, options = records(sizes=(1, 1, 2, 3, 4, 4, 5, 20, 40, 60))
    options |= {"protocol": "paper", "score": score, "baseline": "mean", "method": "none"}
    options["propensity_model"] = LogisticRegression()
    part, (ours,), _ = staged(frame, **options)
    sample, first, second = part.sample, part.folds.fold == 0, part.folds.fold == 1
    x, y, at = sample.covariates.dense, sample.outcome, indicators(sample.levels.code)
    model = LogisticRegression().fit(x[first], sample.levels.code[first])
    propensity = np.full(at.shape, np.inf)
    propensity[:, model.classes_] = model.predict_proba(x)
    close(ours.inverse_propensity, (at / propensity).sum(axis=1))
    beta = least_squares(np.c_[x, at], y, first * 1.0) * (score != "ipw")
    mu, trained = x @ beta[:3, None] + beta[3:], at[first].any(axis=0)
    close((ours.prognosis[:, None] + ours.intercept)[:, trained], mu[:, trained])

    mu = (ours.prognosis[:, None] + ours.intercept)[second]  # which extends to unseen levels
    residual, (n1, n2) = y[second] - (mu * at[second]).sum(axis=1), np.array([first, second]) @ at
    w = (at / propensity)[second] / second.sum() * (score != "plugin")
    noise, kept = np.mean(residual**2), (n1 > 0) & (n2 > 0)
    diagnostics = {"outcome_mse": noise, "residual_variance": noise, "share_bounded": 0}
    diagnostics["largest_weight"] = (w * n2).max()
    result = estimate(frame, **options)
    table, share = by_level(result, sample), at.sum(axis=0)[kept] / at[:, kept].sum()
    all_close(result.diagnostics, diagnostics)
    for name, rows in (("first", n1), ("second", n2)):
        assert list(table["note"].str.contains(f"{name} fold")) == list(rows == 0) and 0 in rows
    assert not table["effect"][~kept].any()
    close(table["observed"], y @ at / at.sum(axis=0))

    w, n1, n2, contrast = w[:, kept], n1[kept], n2[kept], np.eye(kept.sum()) - share
    means = mu[:, kept].mean(axis=0) + residual @ w
    effect = contrast @ means * (n1 / first.sum()) / (n2 / second.sum())
    variance = np.maximum(residual**2 @ w**2, noise * (w**2).sum(axis=0))
    variance += noise * (1 - w.sum(axis=0)) ** 2 / n1  # from the first fold's intercept
    error = np.sqrt(contrast**2 @ variance + (effect - contrast @ means) ** 2)
    t = stats.t(np.maximum(n1 + n2, 4), effect, error)
    expected = {"unshrunk": effect, "std_error": error, "mean_outcome": effect + share @ means}
    expected |= {"ci_low": t.ppf(0.025), "ci_high": t.isf(0.025)}
    expected["p_value"] = 2 * np.minimum(t.cdf(0), t.sf(0))
    expected["effective_n"] = n1 if score == "plugin" else w.sum(axis=0) ** 2 / (w**2).sum(axis=0)
    all_close(table[kept], expected)
