"""Stages 2 and 3 for indirect standardisation: each level's excess on its own people.

With m(x) = E[Y|X], the excess is E[(1{A=a} - pi_a(X)) (Y - m(X))] / p_a. No propensity is in
a denominator, so it stays stable where levels serve very different people.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from manyarms.estimation.arrays import Floats, Ints, divide, summing_matrix
from manyarms.estimation.data.folds import Folds
from manyarms.estimation.data.sample import Sample
from manyarms.estimation.inference.shared import Reference, SharedError
from manyarms.estimation.inference.variance import LEAST_KEPT, level_noise
from manyarms.estimation.levels.memberships import has_large_levels
from manyarms.estimation.levels.model_error import trace_errors
from manyarms.estimation.levels.refit import (
    MOST_STRAY,
    Refit,
    gather_prognosis,
    refit,
    train_prognosis,
)
from manyarms.estimation.levels.scores import (
    LevelScores,
    modelled,
    noise_diagnostics,
    row_deviations,
    unmeasured_variance,
)
from manyarms.estimation.models.outcome import Prediction
from manyarms.estimation.models.propensity import Propensity, fit_propensity
from manyarms.estimation.options import Options
from manyarms.estimation.outcomes.plain import Weighted

LEAST_SHARED = 0.01  # the chance that a level's people go elsewhere, relative to anyone's


@dataclass(frozen=True)
class Nuisances:
    """Trained on the rows outside one fold."""

    expected: Prediction | None  # m(X) for the fold's rows, before the refit
    propensity: Propensity


@dataclass(frozen=True)
class _Correction:
    own: Floats  # (n,) pi_A(X)
    total: Floats  # (k,) the sum over all rows of pi_a(X) (Y - m(X))
    squares: Floats  # (k,) the same sum, of squares
    kept: Floats  # (k,) the share of the excess's variance that the refit of m leaves


def train(sample: Sample, folds: Folds, fold: int, options: Options) -> Nuisances:
    """The propensity needs no large category, since the refit absorbs those exactly."""
    pooled, weight = np.zeros(len(sample.outcome), int), sample.weight * (folds.fold != fold)
    return Nuisances(
        train_prognosis(sample, pooled, folds.rows(fold), options),
        fit_propensity(sample, sample.covariates.dense, weight, options),
    )


def score(
    sample: Sample, folds: Folds, nuisances: Sequence[Nuisances], options: Options
) -> LevelScores:
    levels, pooled = sample.levels, np.zeros(len(sample.outcome), int)
    parts = [each.expected for each in nuisances]
    first = gather_prognosis(sample, pooled, folds, parts, options)
    regions = [part.regions for part in parts if part]
    extras = np.empty((len(first), 0)) if has_large_levels(sample) else None
    model = refit(sample, pooled, first, extras, regions, options)
    residual, mass = sample.outcome - model.prognosis, levels.sums(sample.weight)
    weight, share = levels.shares_within(sample.weight), mass / mass.sum()
    correction = _correct(sample, folds, nuisances, model)
    excess: Floats = levels.sums(weight * residual) - correction.total / mass
    observed = levels.sums(weight * sample.outcome)

    # The level's own rows vary through (1 - pi) (Y - m); everyone else's through pi (Y - m).
    own = correction.own
    others = correction.squares / mass**2 - levels.sums((weight * own * residual) ** 2)
    influence, none = (1 - own) * residual, np.zeros(len(mass))
    leverage = trace_errors(sample, model, weight).leverage
    unmeasured = unmeasured_variance(sample)
    noise = level_noise(sample, weight, influence, leverage, none, unmeasured)
    others = np.maximum(others, 0) * (share @ noise.design_effect)
    alone = levels.sums(weight * (1 - own)) < LEAST_SHARED * (1 - share)
    others[alone] = np.var(sample.outcome)  # whatever is left of their excess is rounding
    scale = correction.kept * SharedError(np.empty((len(mass), 0)), noise.totals).pairing(
        Reference.of(share)
    )
    noise = replace(
        noise,
        variance=scale * (noise.variance + others),
        unbiased=scale * (noise.unbiased + others),
        typical=scale * (noise.typical + others),
        skew=scale * noise.skew,
        lone_scale=np.sqrt(scale[noise.lone]) * noise.lone_scale,
        unseen=scale * noise.unseen * (1 + others / noise.variance),
    )
    shared = SharedError(np.empty((len(mass), 0)))
    kind, effective_n = sample.outcome_type, 1 / levels.sums(weight**2)
    expected = kind.link.inside(observed - excess, levels.sums(weight * first), MOST_STRAY)
    within = model.prognosis + excess[levels.code]
    means = Weighted(
        weight=weight,
        reach=weight * (1 - own),
        estimate=excess,
        noise=noise,
        expected=expected,
        prognosis=model.inside,
        fitted=within,
        spread=model.spread,
        leverage=leverage.rows,
        extra=others + unmeasured,
        scale=scale,
        direct=False,
    )
    judged = kind.judge(sample, means)
    tested = modelled(noise, judged.variance) if sample.has_totals else noise
    # The excesses sum to zero, which the test allows for itself.
    free = replace(
        tested, variance=tested.variance / (1 - share), unbiased=tested.unbiased / (1 - share)
    )
    diagnostics = noise_diagnostics(excess, free, shared) | judged.diagnostics
    excess = judged.estimate

    ratio = divide(observed, expected, np.nan)
    seen = own > 1e-20  # the level was in training
    loss = divide(np.log(share[levels.code][seen] / own[seen]).sum(), seen.sum())
    return LevelScores(
        estimate=excess,
        deviation=row_deviations(sample, weight, influence, noise.unseen),
        errors=judged.errors,
        null_variance=judged.variance,
        shared=shared,
        usual=divide(noise.typical, noise.variance, 1.0),
        lasting=none,
        weight=weight,
        fitted=within,
        prognosis=model.prognosis,
        population_variance=0.0,
        effective_n=effective_n,
        extrapolated=np.zeros(len(mass), bool),
        columns={
            "observed": observed,
            "expected": expected,
            "excess": excess,
            "ratio": ratio if kind.bounds(sample.outcome)[0] >= 0 else np.full(len(mass), np.nan),
        },
        diagnostics=diagnostics
        | {"outcome_mse": float(sample.mean(residual**2)), "propensity_loss": float(loss)},
        absorbed={j: _why_alone(sample, j) for j in np.flatnonzero(alone).tolist()},
    )


def _why_alone(sample: Sample, level: int) -> str:
    dense = sample.covariates.dense
    own = dense[sample.levels.code == level]
    name = sample.covariates.names[int(divide(own.std(axis=0), dense.std(axis=0)).argmin())]
    return f'absorbed by covariates such as "{name}": no other level serves people like its own'


def _correct(
    sample: Sample, folds: Folds, nuisances: Sequence[Nuisances], model: Refit
) -> _Correction:
    """One pass over the propensities, which is the only work that grows as rows times levels."""
    level, k = sample.levels.code, len(sample.levels.labels)
    residual = sample.weight * (sample.outcome - model.prognosis)
    unit = np.abs(residual).max() or 1.0  # the odds are in single precision
    own, squares = np.empty(len(level)), np.zeros(k)
    total = np.zeros(k)
    at_level: Floats | float = 0.0
    at_odds: Floats | float = 0.0
    for fold, models in enumerate(nuisances):
        for rows, odds, sums in models.propensity.blocks(sample.covariates.dense, folds.rows(fold)):
            own[rows] = odds[np.arange(len(odds)), level[rows]] / sums
            scaled = (residual[rows] / unit / sums).astype(odds.dtype)
            total += scaled @ odds
            squares += scaled**2 @ np.square(np.maximum(odds, 1e-12))
            if sample.covariates.categories:
                trial = _trial_noise(model, rows)
                at_level += summing_matrix(level[rows], np.ones(len(rows)), k) @ trial
                at_odds += odds.T @ (trial / sums[:, None]).astype(odds.dtype)
    kept = np.ones(k)
    if sample.covariates.categories:
        taken, left = (np.square(half).sum(axis=1) for half in np.hsplit(at_level - at_odds, 2))
        kept = np.maximum(divide(left, left + taken), LEAST_KEPT)
    return _Correction(own, total * unit, squares * unit**2, kept)


def _trial_noise(model: Refit, rows: Ints) -> Floats:
    """Draws of pure noise: first what the categories take from each, then what they leave."""
    projection = model.projection
    modes, draws = projection.error_modes, projection.signs.shape[1]
    mass = projection.weight[rows, None]
    taken = mass * (projection.predict(modes, rows) + modes.effects[0])[:, -draws:]
    return np.hstack([taken, projection.signs[rows] * np.sqrt(mass / draws) - taken])
