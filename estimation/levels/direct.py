"""Stages 2 and 3 for direct standardisation: each level's mean outcome if everyone went there."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from manyarms.estimation.arrays import Floats, group_sums
from manyarms.estimation.data.folds import Folds
from manyarms.estimation.data.sample import Sample
from manyarms.estimation.inference.shared import Reference, SharedError
from manyarms.estimation.inference.variance import level_noise
from manyarms.estimation.levels.balancing import Features, balance
from manyarms.estimation.levels.memberships import has_large_levels, memberships
from manyarms.estimation.levels.model_error import trace_errors, weak_covariates
from manyarms.estimation.levels.refit import (
    MOST_STRAY,
    Refit,
    gather_prognosis,
    refit,
    train_prognosis,
)
from manyarms.estimation.levels.scores import (
    LevelScores,
    mean_pseudo_outcomes,
    modelled,
    noise_diagnostics,
    overlap,
    row_deviations,
    unmeasured_variance,
)
from manyarms.estimation.models.outcome import Prediction
from manyarms.estimation.models.propensity import propensity_ratio
from manyarms.estimation.options import Options
from manyarms.estimation.outcomes.plain import Weighted


@dataclass(frozen=True)
class Nuisances:
    """Predictions for the rows of one fold, from models trained on the others."""

    prognosis: Prediction | None  # f(X), as a score; None if the refit is all of f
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
    del extras
    residual = sample.outcome - model.prognosis

    weight, diagnostics = _model_weights(sample, folds, nuisances, options)
    balanced = balance(sample, features, _own(sample, model), weight)
    weight = balanced.weight
    trace = trace_errors(sample, model, weight)
    unmeasured = unmeasured_variance(sample)
    extra = balanced.variance + unmeasured
    noise = level_noise(
        sample, weight, balanced.residual, trace.leverage, balanced.slopes_used, extra
    )
    loadings, crossed = trace.loadings(noise.correlation)
    noise = replace(noise, variance=noise.variance + crossed)

    everyone = np.full(len(levels.labels), sample.mean(model.prognosis))
    estimate = mean_pseudo_outcomes(levels.code, weight, residual, everyone)
    kind, before = sample.outcome_type, levels.sums(weight * model.first)
    means = Weighted(
        weight=weight,
        reach=weight,
        estimate=estimate,
        noise=noise,
        expected=kind.link.inside(levels.sums(weight * model.prognosis), before, MOST_STRAY),
        prognosis=model.inside,
        fitted=sample.outcome - model.residual,
        spread=model.spread,
        leverage=trace.leverage.rows,
        extra=extra + crossed,
    )
    judged = kind.judge(sample, means)
    tested = modelled(noise, judged.variance) if sample.has_totals else noise
    diagnostics |= noise_diagnostics(estimate, tested, SharedError(loadings, noise.totals))
    diagnostics |= judged.diagnostics
    shared = SharedError(np.reshape(judged.carried, (-1, 1)) * loadings, noise.totals)

    effective_n, extrapolated, summary = overlap(sample, balanced)
    base = levels.shares_within(sample.weight)
    within = residual - levels.sums(base * residual)[levels.code]
    spare = max(len(base) - len(levels.labels) - trace.leverage.rows.sum(), 1)
    from_model = (shared.against(Reference.of(levels.size)) ** 2).sum(axis=1)
    unseen = noise.unseen * (1 + from_model / noise.variance)
    return LevelScores(
        estimate=judged.estimate,
        deviation=row_deviations(sample, weight, balanced.residual, unseen),
        errors=judged.errors,
        null_variance=judged.variance * judged.carried**2,
        shared=shared,
        usual=noise.typical / noise.variance,
        lasting=balanced.lasting / judged.variance,
        weight=weight,
        fitted=sample.outcome - within,
        prognosis=model.prognosis,
        population_variance=_variance_of_mean(sample, model.prognosis),
        effective_n=effective_n,
        extrapolated=extrapolated,
        columns={
            "observed": levels.sums(base * sample.outcome),
            "imbalance_before": balanced.before,
            "imbalance_after": balanced.after,
        },
        diagnostics=diagnostics
        | summary
        | {"outcome_mse": float(sample.weight @ within**2 / spare)},
        warnings=weak_covariates(sample, model),
    )


def _variance_of_mean(sample: Sample, values: Floats) -> float:
    parts: Floats = sample.weight * (values - sample.mean(values)) / len(values)
    if sample.cluster is not None:
        parts = group_sums(sample.cluster, parts)
    return float(parts @ parts)


def _own(sample: Sample, model: Refit) -> Floats:
    """Residuals in which a slope is the level's own, and not just its effect through the link."""
    levels, residual = sample.levels, sample.outcome - model.prognosis
    if not sample.outcome_type.link.curved:
        return residual
    shift = levels.sums(sample.weight * residual) / (
        levels.sums(sample.weight * model.spread) + 1 / sample.units
    )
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
