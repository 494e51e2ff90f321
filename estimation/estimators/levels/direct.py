"""Direct standardisation: each level's mean outcome if everyone went there, E[Y^a].

    estimate_a = mean f(X) + sum over the level's rows of w_i (Y_i - f(X_i)),    sum_i w_i = 1

This is augmented inverse weighting (Robins, Rotnitzky and Zhao 1994) with mu_a = f + alpha_a.
The weights sum to 1, so alpha_a cancels.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from manyarms.estimation.data.sample import Sample
from manyarms.estimation.estimators.contract import Estimator
from manyarms.estimation.estimators.inputs import Part
from manyarms.estimation.estimators.levels import effects
from manyarms.estimation.estimators.levels.pseudo_outcomes import LevelScores, mean_pseudo_outcomes
from manyarms.estimation.inference.levels import LevelInfluence, level_errors
from manyarms.estimation.inference.model_error import weak_covariates
from manyarms.estimation.nuisance.balancing import Balance, Features, balance
from manyarms.estimation.nuisance.outcome import Nuisances, Prediction
from manyarms.estimation.nuisance.propensity import propensity_ratio
from manyarms.estimation.nuisance.propensity_terms import has_large_levels, propensity_terms
from manyarms.estimation.nuisance.refit import MOST_STRAY, LevelModel, Refit
from manyarms.estimation.numerics.arrays import Floats, Mask

LEAST_BOUND = 5  # on share / propensity, so that a small level can still be weighted
# A level's row gets a note if its negative weights sum to more, or if so few of its rows count.
MOST_NEGATIVE, LEAST_EFFECTIVE = 0.2, 0.1


@dataclass(frozen=True)
class DirectNuisances(Nuisances):
    """One fold's out-of-fold prognosis and, with propensity weights, its rows' ratios."""

    prognosis: Prediction | None  # f(X), as a linear predictor; None if the refit is all of f
    ratio: Floats | None  # share_A / pi_A(X)


def start(part: Part) -> Part:
    """Choose the outcome model's terms, and fit those that every fold starts from."""
    part = replace(part, sample=_model(part).shaped())
    return replace(part, start=_model(part).start())


def train(part: Part, fold: int) -> DirectNuisances:
    """Train the outcome model, and any propensity model, without one fold."""
    sample, options, rows, ratio = part.sample, part.options, part.folds.rows(fold), None
    if options.chosen_weighting == "propensity":
        ratio = propensity_ratio(sample, sample.weight * (part.folds.fold != fold), rows, options)
    return DirectNuisances(_model(part).train(part.folds.fold == fold), ratio)


def score(part: Part, nuisances: Sequence[DirectNuisances]) -> LevelScores:
    """Weight each level's residuals to stand for everyone, and give its mean pseudo-outcome."""
    sample, levels, link = part.sample, part.sample.levels, part.family.link
    model, features = _outcome_model(part, [each.prognosis for each in nuisances])
    residual = sample.outcome - model.prognosis
    weight, diagnostics = _given_weights(part, nuisances)
    # A negative weight on an event could push a rate below zero.
    positive = part.family.has_events
    balanced = balance(sample, features, _own_residual(part, model), weight, positive)
    weight = balanced.weight

    everyone = np.full(len(levels.labels), sample.mean(model.prognosis))
    expected, before = (levels.sums(weight * each) for each in (model.prognosis, model.first))
    influence = LevelInfluence(
        estimate=mean_pseudo_outcomes(levels.code, weight, residual, everyone),
        weight=weight,
        residual=balanced.residual,
        model=model,
        expected=link.inside(expected, before, MOST_STRAY),
        fitted=sample.outcome - model.residual,
        direct=True,
        slopes_df=balanced.slopes_df,
        imbalance=balanced.variance,
        lasting=balanced.lasting,
        unweighted=balanced.unweighted,
    )
    errors = level_errors(sample, part.family, influence)

    within = residual - sample.level_means(residual)[levels.code]
    extrapolated, summary = _overlap(sample, balanced)
    diagnostics["outcome_mse"] = float(model.projection.out_of_sample(sample.mean(within**2)))
    return LevelScores(
        fitted=sample.outcome - within,
        diagnostics=diagnostics | summary,
        influence=influence,
        errors=errors,
        extrapolated=extrapolated,
        columns={
            "observed": np.clip(sample.raw_means, *part.family.bounds(sample.outcome)),
            "imbalance_before": balanced.before,
            "imbalance_after": balanced.after,
        },
        warnings=weak_covariates(sample, model, errors.widening),
    )


def _model(part: Part) -> LevelModel:
    sample = part.sample
    return LevelModel(sample, sample.levels.code, part.family.link, part.options, part.start)


def _outcome_model(part: Part, predictions: list[Prediction | None]) -> tuple[Refit, Features]:
    sample, model = part.sample, _model(part)
    first = model.gather(part.folds, predictions)
    features, extras = Features(sample, first), None
    if part.options.score == "dr" and has_large_levels(sample):
        extras = propensity_terms(sample, features)
    return model.refit(first, extras, predictions), features


def _own_residual(part: Part, model: Refit) -> Floats:
    """Give the residuals less each level's own shift on the link's scale.

    Any slope that is left in them is then the level's own, and not its effect seen through the
    link.
    """
    sample, levels = part.sample, part.sample.levels
    residual = sample.outcome - model.prognosis
    if not part.family.link.curved:
        return residual
    information = levels.sums(sample.weight * model.slope) + 1 / sample.units
    shift = levels.sums(sample.weight * residual) / information
    return residual - model.slope * shift[levels.code]


def _given_weights(
    part: Part, nuisances: Sequence[DirectNuisances]
) -> tuple[Floats | None, dict[str, float]]:
    """Give the weights of the plug-in or propensity scores, or None if they are to balance."""
    sample, levels, diagnostics = part.sample, part.sample.levels, {"share_bounded": 0.0}
    if ratios := [each.ratio for each in nuisances if each.ratio is not None]:
        ratio = part.folds.gather(ratios)
        diagnostics["propensity_loss"] = float(sample.mean(np.log(ratio)))
    if part.options.score == "plugin":
        return sample.within, diagnostics
    if not ratios:
        return None, diagnostics
    # The paper's bound B. It grows with the level, so its bias vanishes (Ionides 2008).
    bound = np.maximum(np.sqrt(levels.size), LEAST_BOUND)[levels.code]
    diagnostics["share_bounded"] = float(np.mean(ratio > bound))
    return levels.shares_within(sample.weight * np.minimum(ratio, bound)), diagnostics


def _overlap(sample: Sample, balanced: Balance) -> tuple[Mask, dict[str, float]]:
    """Mark the levels whose estimate is an extrapolation, and summarise the weights."""
    levels, weight = sample.levels, balanced.weight
    effective = levels.sums(sample.within**2) / levels.sums(weight**2)
    negative = levels.sums(np.maximum(-weight, 0))
    extrapolated = (
        balanced.out_of_reach | (negative > MOST_NEGATIVE) | (effective < LEAST_EFFECTIVE)
    )
    share = levels.size / len(weight)
    return extrapolated, {
        "largest_weight": (weight * levels.size[levels.code]).max(),
        "share_negative_weights": float(np.mean(weight < 0)),
        "imbalance_before": float(share @ balanced.before),
        "imbalance_after": float(share @ balanced.after),
        "share_extrapolated": float(share @ extrapolated),
    }


ESTIMATOR = Estimator(
    lambda part: not part.options.is_vector,
    train,
    score,
    effects.fit,
    start,
)
