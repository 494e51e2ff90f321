"""The outcome model mu_a(x) = f(x) + alpha_a, on the scale of the outcome's link."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from manyarms.estimation.data.covariates import Covariates
from manyarms.estimation.data.sample import Sample
from manyarms.estimation.nuisance.boosting import boost
from manyarms.estimation.nuisance.linear import LinearFit, WithinLoss, fit_linear
from manyarms.estimation.nuisance.regions import Gains, region_gains
from manyarms.estimation.numerics.arrays import Floats, Ints, Mask, divide
from manyarms.estimation.options import Options

BACKFITS = 2  # rounds between the intercepts and a user's model; each costs a fit of it
NEAREST_END = 20  # times nearer than the mean to an end of the scale, which its prediction may pass


class Nuisances:
    """What stage 2 gives: the models that were trained without one fold, or their predictions."""


@dataclass(frozen=True)
class Prediction:
    """The outcome model at some rows: its linear part, its curve, and the trees' regions."""

    linear: Floats  # (m,)
    curve: Floats  # (m,) what a flexible model adds
    regions: Gains = field(default_factory=dict)  # that the trees split off

    @property
    def whole(self) -> Floats:
        """The linear part and the curve together."""
        return self.linear + self.curve


def predict_outcome(
    sample: Sample,
    loss: WithinLoss,
    training: Mask,
    rows: Ints,
    options: Options,
    linear: LinearFit | None = None,
) -> Prediction:
    """Predict f at `rows`, fitted within levels so that it does not take in their effects.

    Its curves see only the `training` rows. Its linear part sees all that count in `loss`: the
    refit undoes what that overfits, which it could not if each fold had its own.
    """
    linear = linear or linear_start(sample.covariates, loss, shrink=options.protocol == "paper")
    start = linear.predictor[rows]
    if not is_cross_fitted(sample, options):
        return Prediction(start, np.zeros(len(rows)))
    cut_on = sample.cut_on()
    features, loss = tree_features(cut_on, linear), replace(loss, weight=loss.weight * training)
    if not features.shape[1]:
        return Prediction(start, np.zeros(len(rows)))
    if sample.trees:
        trees = boost(features, loss, linear, sample.cluster, options.seed, sample.trees.gain)
        regions = region_gains(trees.first, cut_on.shape[1])
        return Prediction(start, trees.predict(features[rows]), regions)
    return Prediction(start, _predict_own_model(features, loss, linear, rows, options) - start)


def is_cross_fitted(sample: Sample, options: Options) -> bool:
    """Say whether the outcome model has trees, or is the user's own."""
    return sample.trees is not None or not isinstance(options.outcome_model, str)


def tree_features(columns: Floats, linear: LinearFit) -> Floats:
    """Add each large category's effect to the columns that a flexible model sees."""
    effects = linear.category_effects
    return np.column_stack([columns, *effects]) if effects else columns


def linear_start(
    covariates: Covariates, loss: WithinLoss, smooth: Floats | None = None, shrink: bool = False
) -> LinearFit:
    """Fit the covariates and any smooth terms, within levels."""
    linear = fit_linear(covariates, loss, shrink or loss.link.curved, smooth)
    # A shrunken effect holds its rows' own outcomes, which trees would learn to read from it.
    return replace(linear, category_effects=()) if loss.link.curved else linear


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
    """Predict with a user's regressor, fitted in turn with the levels' intercepts (backfitting)."""
    training = np.flatnonzero(loss.weight)
    train, seen = loss.take(training), features[training]
    fitted = loss.link.mean(linear.predictor[training])
    mean = np.average(train.outcome, weights=train.weight)
    for _ in range(BACKFITS if loss.levels > 1 else 1):
        gap = divide(train.sums(train.weight * (train.outcome - fitted)), train.sums(train.weight))
        target = train.outcome - gap[train.level]
        model = fit_copy(options.outcome_model, seen, target, train.weight, options.seed)
        fitted = np.ravel(model.predict(seen))
    predicted = np.ravel(model.predict(features[rows])) + mean
    predicted -= np.average(fitted, weights=train.weight)
    return loss.link.predictor(loss.link.inside(predicted, float(mean), NEAREST_END))
