"""Stages 2 and 3 for direct standardisation: each level's mean outcome if everyone went there."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import logit

from manyarms.estimation.arrays import Floats, divide, group_sums
from manyarms.estimation.data.folds import Folds
from manyarms.estimation.data.sample import Sample
from manyarms.estimation.inference.binomial import Rates, effective_trials
from manyarms.estimation.inference.shared import Reference, SharedError
from manyarms.estimation.inference.variance import Noise, level_noise
from manyarms.estimation.levels.balancing import Features, balance
from manyarms.estimation.levels.memberships import has_large_levels, memberships
from manyarms.estimation.levels.model_error import trace_errors, weak_covariates
from manyarms.estimation.levels.refit import (
    Refit,
    gather_prognosis,
    refit,
    train_prognosis,
    within_reason,
)
from manyarms.estimation.levels.scores import (
    LevelScores,
    mean_pseudo_outcomes,
    noise_diagnostics,
    overlap,
    row_deviations,
)
from manyarms.estimation.models.outcome import Prediction
from manyarms.estimation.models.propensity import propensity_ratio
from manyarms.estimation.options import Options


@dataclass(frozen=True)
class Nuisances:
    """Predictions for the rows of one fold, from models trained on the others."""

    prognosis: Prediction | None  # f(X), a logit for a 0/1 outcome; None if the refit is all of f
    ratio: Floats | None  # share_A / pi_A(X)


def train(sample: Sample, folds: Folds, fold: int, options: Options) -> Nuisances:
    rows, ratio = folds.rows(fold), None
    if options.chosen_weighting == "propensity":
        ratio = propensity_ratio(sample, sample.weight * (folds.fold != fold), rows, options)
    return Nuisances(train_prognosis(sample, sample.levels.code, rows, options), ratio)


def score(
    sample: Sample, folds: Folds, nuisances: Sequence[Nuisances], options: Options
) -> LevelScores:
    levels = sample.levels
    parts = [each.prognosis for each in nuisances]
    first = gather_prognosis(sample, levels.code, folds, parts, options)
    features = Features(sample, first)
    thorough = options.score == "dr" and has_large_levels(sample)
    extras = memberships(sample, features) if thorough else None
    model = refit(
        sample, levels.code, first, extras, [part.regions for part in parts if part], options
    )
    residual = sample.outcome - model.prognosis

    weight, diagnostics = _model_weights(sample, folds, nuisances, options)
    balanced = balance(sample, features, _own(sample, model), weight)
    weight = balanced.weight
    trace = trace_errors(sample, model, weight)
    noise = level_noise(
        sample, weight, balanced.residual, trace.leverage, balanced.slopes_used, balanced.variance
    )
    loadings, crossed = trace.loadings(noise.correlation)
    noise = replace(noise, variance=noise.variance + crossed)
    shared = SharedError(loadings, noise.totals)

    everyone = np.full(len(levels.labels), sample.mean(model.prognosis))
    estimate = mean_pseudo_outcomes(levels.code, weight, residual, everyone)
    diagnostics |= noise_diagnostics(estimate, noise, shared)
    errors: Noise | Rates = noise
    variance = noise.variance
    if sample.binary:
        variance = levels.sums(weight**2 * model.spread) * noise.design_effect
        variance += balanced.variance + crossed
        errors = _standardised_rates(sample, model, weight, variance, noise)
        estimate = errors.estimate
        # A change in a level's own rate is carried over to everyone on the logit scale.
        carried = sample.mean(model.spread) / levels.sums(weight * model.spread)
        shared = replace(shared, loadings=carried[:, None] * loadings)

    effective_n, extrapolated, summary = overlap(sample, balanced)
    base = levels.shares_within(sample.weight)
    within = residual - levels.sums(base * residual)[levels.code]
    spare = max(len(base) - len(levels.labels) - trace.leverage.rows.sum(), 1)
    from_model = (shared.against(Reference.of(levels.size)) ** 2).sum(axis=1)
    unseen = noise.unseen * (1 + from_model / noise.variance)
    return LevelScores(
        estimate=estimate,
        deviation=row_deviations(sample, weight, balanced.residual, unseen),
        errors=errors,
        shared=shared,
        usual=noise.typical / noise.variance,
        lasting=balanced.lasting / variance,
        weight=weight,
        fitted=sample.outcome - within,
        population_variance=_variance_of_mean(sample, model.prognosis),
        effective_n=effective_n,
        extrapolated=extrapolated,
        columns={
            "observed": levels.sums(base * sample.outcome),
            "imbalance_before": balanced.before,
            "imbalance_after": balanced.after,
        },
        diagnostics=diagnostics | summary | {"outcome_mse": sample.weight @ within**2 / spare},
        warnings=weak_covariates(sample, model),
    )


def _variance_of_mean(sample: Sample, values: Floats) -> float:
    parts = sample.weight * (values - sample.mean(values)) / len(values)
    if sample.cluster is not None:
        parts = group_sums(sample.cluster, parts)
    return float(parts @ parts)


def _own(sample: Sample, model: Refit) -> Floats:
    """Residuals in which a slope is the level's own, and not just its effect on the odds."""
    levels, residual = sample.levels, sample.outcome - model.prognosis
    if not sample.binary:
        return residual
    shift = levels.sums(sample.weight * residual) / (levels.sums(sample.weight * model.spread) + 1)
    return residual - model.spread * shift[levels.code]


def _model_weights(
    sample: Sample, folds: Folds, nuisances: Sequence[Nuisances], options: Options
) -> tuple[Floats | None, dict[str, float]]:
    """The weights of the plug-in or propensity scores; None where they are to be balanced."""
    levels, diagnostics = sample.levels, {"share_bounded": 0.0}
    ratios = [each.ratio for each in nuisances if each.ratio is not None]
    if ratios:
        ratio = folds.gather(ratios)
        diagnostics["propensity_loss"] = float(sample.mean(np.log(ratio)))
    if options.score == "plugin":
        return levels.shares_within(sample.weight), diagnostics
    if not ratios:
        return None, diagnostics
    # The paper's bound B. It grows with the level, so its bias vanishes in large ones.
    bound = np.maximum(np.sqrt(levels.size), 5)[levels.code]
    diagnostics["share_bounded"] = float(np.mean(ratio > bound))
    return levels.shares_within(sample.weight * np.minimum(ratio, bound)), diagnostics


def _standardised_rates(
    sample: Sample, model: Refit, weight: Floats, variance: Floats, noise: Noise
) -> Rates:
    """Carry each level's weighted rate over to everyone, on the logit scale.

    This is the doubly robust mean under mu_a = expit(f + alpha_a), with alpha_a set to make the
    level's weighted residual zero. It cannot leave [0, 1].
    """
    levels, spread, rate = sample.levels, model.spread, sample.mean(sample.outcome)
    expected = within_reason(
        *(levels.sums(weight * risk) for risk in (model.prognosis, model.first))
    )
    # A shift in alpha moves a mixed group's logit by less than alpha; match the two groups.
    own = divide(levels.sums(weight * spread), expected * (1 - expected), 1.0)
    slope = np.clip(sample.mean(spread) / (rate * (1 - rate)) / own, 0.67, 1.5)
    return Rates(
        rate=np.clip(levels.sums(weight * sample.outcome), 0, 1),
        trials=effective_trials(expected, variance, 1 / levels.sums(weight**2)),
        offset=logit(rate) - slope * logit(expected),
        slope=slope,
        origin=np.zeros(len(slope)),
        freedom=np.inf if sample.cluster is None else noise.most_freedom,
    )
