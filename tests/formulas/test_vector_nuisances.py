"""A vector's nuisances: the basis, ridge regression, the stepwise pilot and the density ratio."""

from itertools import combinations

import numpy as np
import pytest
from formula_records import DRUGS, VECTOR, close, indicators, residuals, vector_records
from parts import staged
from scipy import stats
from sklearn.linear_model import LinearRegression, LogisticRegression

from manyarms.estimation.data.covariates import Covariates
from manyarms.estimation.nuisance.basis import Ridge, plain_basis, spline_basis
from manyarms.estimation.nuisance.density import fit_density
from manyarms.estimation.nuisance.stepwise import stepwise


def test_the_basis_has_splines_of_twenty_numbers_and_products_of_the_six_strongest():
    rng = np.random.default_rng(0)
    x = rng.standard_t(3, size=(300, 24))
    x[:, 3] = x[:, 3] > 0
    outcome = 5 + x @ rng.normal(size=24) + 30 * x[:, 3]
    order = sorted(range(24), key=lambda j: -abs(np.cov(x[:, j], outcome)[0, 1]))
    columns = [np.ones(300)]
    columns += [0.15 * (x[:, i] * x[:, j]).clip(-16, 16) for i, j in combinations(order[:6], 2)]
    for place, j in enumerate([j for j in order if j != 3][:20]):
        bends = [abs(x[:, j] - knot) for knot in np.percentile(x[:, j], [10, 30, 50, 70, 90])]
        columns += [*(0.3 * each for each in bends), 0.2 * np.minimum(x[:, j] ** 2, 16)]
        if place < 3:
            columns += [0.15 * (bends[2] * x[:, i]).clip(-16, 16) for i in order[:6] if i != j]
    covariates = Covariates(x, np.arange(24) != 3, (), ())
    close(spline_basis(covariates, outcome, np.ones((300, 1))).T, columns)


def test_a_large_category_gives_indicators_of_its_hundred_commonest_values():
    codes = np.repeat(np.arange(110), np.arange(1, 111))
    basis = plain_basis(Covariates(np.empty((len(codes), 0)), np.empty(0, bool), (codes,), ("c",)))
    close(basis, indicators(codes)[:, :9:-1])


def dense_ridge(basis, target, weight):
    """The fitted values at the penalty with the least generalised cross-validation score."""
    share, rows, candidates = weight / weight.sum(), np.count_nonzero(weight), []
    x, y = basis - share @ basis, target - share @ target
    gram = x.T * share @ x
    for penalty in [1e-9, 1e-7, 1e-5, 1e-3, *np.geomspace(3e-3, 1e3, 14)]:
        inverse = np.linalg.inv(gram + penalty * np.eye(len(gram)))
        fit = x @ (inverse @ (share * y @ x))
        score = share @ (y - fit) ** 2 / (rows - 1 - 1.4 * np.trace(inverse @ gram)) ** 2
        candidates.append((score, fit + share @ target))
    return min(candidates, key=lambda each: each[0])[1]


def test_ridge_takes_each_targets_penalty_by_generalised_cross_validation():
    rng = np.random.default_rng(1)
    basis, weight = 3 + rng.normal(size=(40, 8)), rng.uniform(0.5, 2, 40) * (np.arange(40) > 9)
    targets = basis @ rng.normal(size=(8, 60)) * np.geomspace(1e-2, 1e3, 60)
    targets += rng.normal(size=(40, 60))
    ridge = Ridge(basis.copy(), weight)
    ours = ridge.predict(ridge.fit(targets), slice(None))
    close(ours.T, [dense_ridge(basis, target, weight) for target in targets.T])


def dense_stepwise(design, target, most, cluster=None):
    (n, k), chosen, barred = design.shape, [], []
    least, member = max(2 * np.log(k), 2), np.eye(n) if cluster is None else indicators(cluster)

    def left(values, columns):
        return values - design[:, columns] @ np.linalg.lstsq(design[:, columns], values)[0]

    while len(chosen) < min(most, n // 5) and (free := set(range(k)) - {*chosen, *barred}):
        best = min(free, key=lambda j: np.linalg.norm(left(target, [*chosen, j])))
        before, after, new = (
            left(target, chosen),
            left(target, [*chosen, best]),
            left(design[:, best], chosen),
        )
        if before @ before - after @ after <= least * (before @ before) / (n - len(chosen)):
            break
        robust = (new @ target) ** 2 / np.sum((new * after @ member) ** 2)
        (chosen if robust > least else barred).append(best)
    slopes = np.zeros(k)
    slopes[chosen] = np.linalg.lstsq(design[:, chosen], target)[0]
    return slopes, barred


def test_a_column_enters_the_pilot_if_its_plain_and_its_sandwich_t_both_pass():
    rng, rejected = np.random.default_rng(2), 0
    for trial in range(60):
        n, k, most = (
            (14 if trial % 5 == 0 else 40),
            [2, 8, 8][trial % 3],
            (2 if trial % 7 == 0 else 9),
        )
        design = rng.standard_t(3, size=(n, k)) + 0.5 * rng.normal(size=(n, 1))
        target = design @ (rng.normal(size=k) * 0.6 ** np.arange(k)) + design[:, 1] * rng.normal(
            size=n
        )
        cluster = np.arange(n) % 7 if trial % 2 else None
        expected, barred = dense_stepwise(design, target, most, cluster)
        close(stepwise(design, target, most, cluster), expected)
        rejected += len(barred)
    assert rejected > 3


def dense_ratio(treatment, expected, seen, expected_seen):
    """Of three on/off components and two doses."""
    n, errors = len(seen), (seen - expected_seen)[:, 3:]
    covariance = errors.T @ errors / n * np.where(np.eye(2), 1, n / (n + 4))
    rate = (seen[:, :3].sum(axis=0) + 0.5) / (n + 1)

    def density(given, mean):
        on = np.clip(mean[..., :3], rate / 10, 1 - (1 - rate) / 10)
        doses = stats.multivariate_normal(cov=covariance).pdf((given - mean)[..., 3:])
        return np.where(given[..., :3], on, 1 - on).prod(axis=-1) * doses

    return density(treatment[:, None], expected_seen[:500]).mean(axis=1) / density(
        treatment, expected
    )


def test_the_ratio_is_of_independent_coins_and_jointly_normal_doses():
    frame = vector_records()
    treatment = frame[VECTOR["treatment"]].to_numpy()
    expected = treatment.mean(axis=0) + 0.3 * frame[["x", "x", "z", "z", "x"]].to_numpy()
    density = fit_density(treatment, expected, np.arange(5) < 3)
    given = treatment[:50], expected[:50]
    close(density.ratio(*given), dense_ratio(*given, treatment, expected), 1e-7)  # a ridge of 1e-9


@pytest.mark.parametrize("weighting", ["ratio", "residual"])
def test_a_folds_models_are_trained_without_it_and_the_prognosis_without_the_pilots_part(weighting):
    frame = vector_records(400, curve=0.3)
    given = {"weighting": weighting, "sample_weight": "weight", "outcome_model": LinearRegression()}
    part, models, _ = staged(frame, **VECTOR | given)
    sample, ours, held = part.sample, models[1], part.folds.fold == 1
    x, treatment = sample.covariates.dense, frame[VECTOR["treatment"]].to_numpy()
    basis, weight = spline_basis(sample.covariates, sample.outcome, x), sample.weight * ~held
    both = np.c_[treatment, sample.outcome]
    smooth = np.array([dense_ridge(basis, each, weight) for each in both.T]).T
    left = ((both - smooth) * np.sqrt(weight)[:, None])[~held]
    pilot = dense_stepwise(left[:, :5], left[:, 5], 200)[0]
    assert 0 < np.count_nonzero(pilot) < 5
    close(ours.pilot, pilot)
    target = sample.outcome - treatment @ pilot
    close(ours.outcome.whole, (target - residuals(x, target, weight))[held])
    if weighting == "ratio":
        mean = np.average(treatment, axis=0, weights=sample.weight)
        close(ours.expected, smooth[held, :5] - mean, 1e-5)  # single precision
        given = treatment[held], smooth[held, :5], treatment[~held], smooth[~held, :5]
        close(ours.ratio, dense_ratio(*given), 1e-7)


def test_a_users_classifier_is_fitted_to_each_component_out_of_fold():
    frame = vector_records(300)
    given = {"treatment": DRUGS, "propensity_model": LogisticRegression()}
    part, models, _ = staged(frame, **VECTOR | given)
    x, held = part.sample.covariates.dense, part.folds.fold == 2
    for name, ours in zip(DRUGS, models[2].expected.T, strict=True):
        chance = LogisticRegression().fit(x[~held], frame[name][~held]).predict_proba(x[held])[:, 1]
        close(ours, chance - frame[name].mean(), 1e-5)  # single precision
