"""The outcome model mu_a(x) = f(x) + alpha_a, on the logit scale for a 0/1 outcome."""

from typing import Any

import numpy as np
from scipy.special import logit

from manyarms.estimation.arrays import Floats, Ints, divide
from manyarms.estimation.data.covariates import Covariates
from manyarms.estimation.models.boosting import boost
from manyarms.estimation.models.linear import LinearFit, fit_linear
from manyarms.estimation.models.within import WithinLoss, probability
from manyarms.estimation.options import Options


def predict_outcome(
    covariates: Covariates, loss: WithinLoss, rows: Ints, options: Options
) -> Floats:
    """Train f on the rows that have weight in `loss`, and return it at `rows`.

    f is fitted within levels, or it would swallow the effects of levels with unusual intakes.
    That leaves its offset free, so it is set to put the average level's intercept at zero.
    """
    linear = fit_linear(covariates, loss)
    if options.outcome_model == "linear" or covariates.empty:
        return linear.score[rows]
    features = covariates.dense
    if linear.category_effects:
        features = np.column_stack([features, *linear.category_effects])
    if options.outcome_model == "boosting":
        trees = boost(features, loss, linear.score, linear.intercept, options.seed)
        return linear.score[rows] + trees(features[rows])
    return _predict_own_model(features, loss, linear, rows, options)


def fit_copy(model: Any, features: Floats, target: np.ndarray, weight: Floats, seed: int) -> Any:
    """Fit a clone of the user's estimator, seeding whatever they left unseeded."""
    from sklearn.base import clone
    from sklearn.utils.validation import has_fit_parameter

    model = clone(model)
    unseeded = (key for key, value in model.get_params().items() if value is None)
    model.set_params(**{key: seed for key in unseeded if key.endswith("random_state")})
    if np.ptp(weight) > 0 and has_fit_parameter(model, "sample_weight"):
        return model.fit(features, target, sample_weight=weight)
    return model.fit(features, target)


def _predict_own_model(
    features: Floats, loss: WithinLoss, linear: LinearFit, rows: Ints, options: Options
) -> Floats:
    """Alternate between the level intercepts and the user's regressor, twice."""
    training = np.flatnonzero(loss.weight)
    train, seen = loss.take(training), features[training]
    fitted = probability(linear.score[training]) if loss.logistic else linear.score[training]
    mean = np.average(train.outcome, weights=train.weight)
    for _ in range(2 if loss.levels > 1 else 1):
        gap = divide(train.sums(train.weight * (train.outcome - fitted)), train.sums(train.weight))
        target = train.outcome - gap[train.level]
        model = fit_copy(options.outcome_model, seen, target, train.weight, options.seed)
        fitted = np.ravel(model.predict(seen))
    predicted = np.ravel(model.predict(features[rows])) + mean
    predicted -= np.average(fitted, weights=train.weight)
    if not loss.logistic:
        return predicted
    return logit(np.clip(predicted, mean / 20 + 1e-6, 1 - (1 - mean) / 20 - 1e-6))
