"""Stages 2 and 3 for indirect standardisation: each level's excess on its own people.

With m(x) = E[Y|X], the excess is E[(1{A=a} - pi_a(X)) (Y - m(X))] / p_a. No propensity is in
a denominator, so it stays stable where levels serve very different people.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from manyarms.estimation.arrays import Floats, divide
from manyarms.estimation.data.folds import Folds
from manyarms.estimation.data.sample import Sample
from manyarms.estimation.inference.binomial import Rates, effective_trials
from manyarms.estimation.inference.variance import Noise, level_noise
from manyarms.estimation.levels.scores import LevelScores, row_deviations
from manyarms.estimation.models.outcome import predict_outcome
from manyarms.estimation.models.propensity import fit_propensity
from manyarms.estimation.models.within import WithinLoss, probability
from manyarms.estimation.options import Options


@dataclass(frozen=True)
class Nuisances:
    """From one fold's rows, scored by models trained on the others."""

    expected: Floats  # m(X) per row
    own_propensity: Floats  # pi_A(X) per row
    correction: Floats  # (k,) sum over the fold of pi_a(X) (Y - m(X))
    correction_squares: Floats  # (k,) the same sum, of squares


def train(sample: Sample, folds: Folds, fold: int, options: Options) -> Nuisances:
    rows, weight = folds.rows(fold), sample.weight * (folds.fold != fold)
    pooled = WithinLoss(sample.outcome, weight, np.zeros(len(weight), int), 1, sample.binary)
    expected = predict_outcome(sample.covariates, pooled, rows, options)
    if sample.binary:
        expected = probability(expected)
    residual = sample.weight[rows] * (sample.outcome[rows] - expected)
    unit = np.abs(residual).max() or 1.0  # the odds are in single precision

    own = np.empty(len(rows))
    correction, squares = np.zeros((2, len(sample.levels.labels)))
    for block, odds, total in fit_propensity(sample, weight, options).blocks(rows):
        own[block] = odds[np.arange(len(odds)), sample.levels.code[rows[block]]] / total
        scaled = (residual[block] / unit / total).astype(odds.dtype)
        correction += scaled @ odds
        squares += scaled**2 @ np.square(np.maximum(odds, 1e-12))
    return Nuisances(expected, own, correction * unit, squares * unit**2)


def score(
    sample: Sample, folds: Folds, nuisances: Sequence[Nuisances], options: Options
) -> LevelScores:
    levels = sample.levels
    prediction = folds.gather([each.expected for each in nuisances])
    own = folds.gather([each.own_propensity for each in nuisances])
    residual, mass = sample.outcome - prediction, levels.sums(sample.weight)
    weight = levels.shares_within(sample.weight)
    excess = levels.sums(weight * residual) - sum(each.correction for each in nuisances) / mass
    observed = levels.sums(weight * sample.outcome)

    # The level's own rows vary through (1 - pi) (Y - m); everyone else's through pi (Y - m).
    others = sum(each.correction_squares for each in nuisances) / mass**2
    others = np.maximum(others - levels.sums((weight * own * residual) ** 2), 0)
    influence = (1 - own) * residual
    noise = level_noise(sample, weight, influence, np.zeros(len(mass)), others)
    effective_n = 1 / levels.sums(weight**2)

    errors: Noise | Rates = noise
    expected = observed - excess
    if sample.binary:
        modelled = levels.sums(weight * prediction)
        expected = np.clip(expected, modelled / 4, 1 - (1 - modelled) / 4)
        excess = observed - expected
        spread = levels.sums((weight * (1 - own)) ** 2 * prediction * (1 - prediction))
        trials = effective_trials(modelled, spread * noise.design_effect + others, effective_n)
        ones = np.ones(len(mass))
        errors = Rates(np.clip(observed, 0, 1), trials, 0 * ones, ones, origin=expected)

    ratio = divide(observed, expected, np.nan)
    share, seen = (mass / mass.sum())[levels.code], own > 1e-20  # the level was in training
    return LevelScores(
        estimate=excess,
        deviation=row_deviations(sample, weight, influence, noise),
        errors=errors,
        weight=weight,
        fitted=prediction + excess[levels.code],
        shared_variance=0.0,
        effective_n=effective_n,
        extrapolated=np.zeros(len(mass), bool),
        columns={
            "observed": observed,
            "expected": expected,
            "excess": excess,
            "ratio": ratio if sample.outcome.min() >= 0 else np.full(len(mass), np.nan),
        },
        diagnostics={
            "outcome_mse": float(sample.mean(residual**2)),
            "propensity_loss": float(divide(np.log(share[seen] / own[seen]).sum(), seen.sum())),
            **noise.diagnostics,
        },
    )
