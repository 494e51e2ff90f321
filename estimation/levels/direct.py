"""Stages 2 and 3 for direct standardisation: each level's mean outcome if everyone went there."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import logit

from manyarms.estimation.arrays import Floats, divide
from manyarms.estimation.data.folds import Folds
from manyarms.estimation.data.sample import Sample
from manyarms.estimation.inference.binomial import Rates, effective_trials
from manyarms.estimation.inference.variance import Noise, level_noise
from manyarms.estimation.levels.balancing import Balance, Features, balance
from manyarms.estimation.levels.scores import (
    LevelScores,
    mean_pseudo_outcomes,
    overlap,
    row_deviations,
)
from manyarms.estimation.models.outcome import predict_outcome
from manyarms.estimation.models.propensity import fit_propensity
from manyarms.estimation.models.within import WithinLoss, probability
from manyarms.estimation.options import Options


@dataclass(frozen=True)
class Nuisances:
    """Predictions for the rows of one fold, from models trained on the others."""

    prognosis: Floats  # f(X); a logit for a 0/1 outcome
    ratio: Floats | None  # share_A / pi_A(X)


def train(sample: Sample, folds: Folds, fold: int, options: Options) -> Nuisances:
    levels, rows = sample.levels, folds.rows(fold)
    weight = sample.weight * (folds.fold != fold)
    prognosis, ratio = np.zeros(len(rows)), None
    if options.score != "ipw" and not sample.covariates.empty:
        loss = WithinLoss(sample.outcome, weight, levels.code, len(levels.labels), sample.binary)
        prognosis = predict_outcome(sample.covariates, loss, rows, options)
    if options.chosen_weighting == "propensity":
        ratio = fit_propensity(sample, weight, options).ratio(rows, levels.code)
    return Nuisances(prognosis, ratio)


def score(
    sample: Sample, folds: Folds, nuisances: Sequence[Nuisances], options: Options
) -> LevelScores:
    levels = sample.levels
    prognosis = folds.gather([each.prognosis for each in nuisances])
    if sample.binary:
        prognosis = calibrated_risk(sample, prognosis)
    residual = sample.outcome - prognosis
    weight, diagnostics = _model_weights(sample, folds, nuisances, options)
    balanced = balance(sample, Features(sample, prognosis), _own(sample, prognosis), weight)
    weight = balanced.weight
    noise = level_noise(sample, weight, balanced.residual, balanced.slopes_used, balanced.variance)

    errors: Noise | Rates = noise
    if sample.binary:
        errors = _standardised_rates(sample, prognosis, balanced, noise)
        estimate = errors.estimate
    else:
        everyone = np.full(len(levels.labels), sample.mean(prognosis))
        estimate = mean_pseudo_outcomes(levels.code, weight, residual, everyone)

    effective_n, extrapolated, summary = overlap(sample, balanced)
    base = levels.shares_within(sample.weight)
    within = residual - levels.sums(base * residual)[levels.code]
    summary["outcome_mse"] = float(sample.weight @ within**2) / (len(base) - len(levels.labels))
    return LevelScores(
        estimate=estimate,
        deviation=row_deviations(sample, weight, balanced.residual, noise),
        errors=errors,
        weight=weight,
        fitted=sample.outcome - within,
        shared_variance=float(np.var(sample.weight * (prognosis - prognosis.mean())) / len(base)),
        effective_n=effective_n,
        extrapolated=extrapolated,
        columns={
            "observed": levels.sums(base * sample.outcome),
            "imbalance_before": balanced.before,
            "imbalance_after": balanced.after,
        },
        diagnostics=diagnostics | summary | noise.diagnostics,
    )


def calibrated_risk(sample: Sample, score: Floats) -> Floats:
    """Probabilities from logits, shifted so that their mean is the observed rate."""
    rate = sample.mean(sample.outcome)
    shift = logit(rate) - sample.mean(score)
    for _ in range(30):
        risk = probability(score + shift)
        step = (rate - sample.mean(risk)) / sample.mean(risk * (1 - risk))
        shift += np.clip(step, -1, 1)
        if abs(step) < 1e-10:
            break
    return risk


def _own(sample: Sample, prognosis: Floats) -> Floats:
    """Residuals in which a slope is the level's own, and not just its effect on the odds."""
    if not sample.binary:
        return sample.outcome - prognosis
    levels, spread = sample.levels, prognosis * (1 - prognosis)
    residual = sample.outcome - prognosis
    shift = levels.sums(sample.weight * residual) / (levels.sums(sample.weight * spread) + 1)
    return residual - spread * shift[levels.code]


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


def _standardised_rates(sample: Sample, risk: Floats, balanced: Balance, noise: Noise) -> Rates:
    """Carry each level's weighted rate over to everyone, on the logit scale.

    This is the doubly robust mean under mu_a = expit(f + alpha_a), with alpha_a set to make the
    level's weighted residual zero. It cannot leave [0, 1].
    """
    levels, weight = sample.levels, balanced.weight
    spread, rate = risk * (1 - risk), sample.mean(sample.outcome)
    expected = levels.sums(weight * risk)
    # A shift in alpha moves a mixed group's logit by less than alpha; match the two groups.
    own = divide(levels.sums(weight * spread), expected * (1 - expected), 1.0)
    slope = np.clip(sample.mean(spread) / (rate * (1 - rate)) / own, 0.67, 1.5)
    variance = levels.sums(weight**2 * spread) * noise.design_effect + balanced.variance
    return Rates(
        rate=np.clip(levels.sums(weight * sample.outcome), 0, 1),
        trials=effective_trials(expected, variance, 1 / levels.sums(weight**2)),
        offset=logit(rate) - slope * logit(expected),
        slope=slope,
        origin=np.zeros(len(slope)),
    )
