"""Indirect standardisation: how each level's own people fare beside what is expected of them.

With m(x) = E[Y|X] and the level's share p_a,

    excess_a = E[(1(A = a) - pi_a(X)) (Y - m(X))] / p_a

That is the expected conditional covariance of Robins et al. (2008), which is right if either m or
pi is. No propensity is in a denominator, so it is stable where levels serve very different people.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from manyarms.estimation.data.sample import Sample
from manyarms.estimation.estimators.contract import Estimator
from manyarms.estimation.estimators.inputs import Part
from manyarms.estimation.estimators.levels import effects
from manyarms.estimation.estimators.levels.pseudo_outcomes import LevelScores
from manyarms.estimation.inference.levels import LevelInfluence, level_errors
from manyarms.estimation.inference.sandwich import LEAST_KEPT
from manyarms.estimation.nuisance.outcome import Nuisances, Prediction
from manyarms.estimation.nuisance.propensity import Propensity, fit_propensity
from manyarms.estimation.nuisance.propensity_terms import has_large_levels
from manyarms.estimation.nuisance.refit import MOST_STRAY, LevelModel, Refit
from manyarms.estimation.numerics.arrays import Floats, Ints, divide
from manyarms.estimation.numerics.matrices import summing_matrix

LEAST_SHARED = 0.01  # the chance that a level's people go elsewhere, relative to anyone's


@dataclass(frozen=True)
class IndirectNuisances(Nuisances):
    """One fold's out-of-fold expectation, and the propensity model that was trained without it."""

    expected: Prediction | None  # m(X) for the fold's rows, before the refit
    propensity: Propensity


@dataclass(frozen=True)
class _Correction:
    own: Floats  # (n,) pi_A(X)
    total: Floats  # (k,) the sum over all rows of pi_a(X) (Y - m(X))
    squares: Floats  # (k,) the same sum, of squares
    kept: Floats  # (k,) the share of the excess's variance that the refit of m leaves


def start(part: Part) -> Part:
    """Choose the terms of m, and fit those that every fold starts from."""
    part = replace(part, sample=_pooled_model(part).shaped())
    return replace(part, start=_pooled_model(part).start())


def train(part: Part, fold: int) -> IndirectNuisances:
    """Train the pooled outcome model and the propensity model without one fold.

    The propensity needs no category with many values, since the refit absorbs those exactly.
    """
    sample, weight = part.sample, part.sample.weight * (part.folds.fold != fold)
    propensity = fit_propensity(sample, sample.covariates.dense, weight, part.options)
    return IndirectNuisances(_pooled_model(part).train(part.folds.fold == fold), propensity)


def score(part: Part, nuisances: Sequence[IndirectNuisances]) -> LevelScores:
    """Give each level's excess over what is expected of its own people, with its errors."""
    sample, levels, pooled = part.sample, part.sample.levels, _pooled_model(part)
    predictions = [each.expected for each in nuisances]
    first = pooled.gather(part.folds, predictions)
    extras = np.empty((len(first), 0)) if has_large_levels(sample) else None
    model = pooled.refit(first, extras, predictions)

    residual, mass = sample.outcome - model.prognosis, levels.sums(sample.weight)
    weight, share = sample.within, sample.shares
    correction = _correct(part, nuisances, model)
    excess: Floats = levels.sums(weight * residual) - correction.total / mass
    observed, own = levels.sums(weight * sample.outcome), correction.own
    expected = part.family.link.inside(observed - excess, levels.sums(weight * first), MOST_STRAY)

    # The level's own rows vary through (1 - pi) (Y - m); everyone else's through pi (Y - m).
    others = correction.squares / mass**2 - levels.sums((weight * own * residual) ** 2)
    alone = levels.sums(weight * (1 - own)) < LEAST_SHARED * (1 - share)
    fitted = model.prognosis + excess[levels.code]
    if part.family.may_be_totals and not sample.has_totals:
        # A row of many people shows its level's effect clearly, which must not pass for noise.
        within = LevelModel(sample, levels.code, part.family.link, part.options)
        fitted = sample.outcome - within.refit(model.inside, None, []).residual
        noise, whole = (
            np.sum((sample.weight * x) ** 2) for x in (sample.outcome - fitted, residual)
        )
        if np.any(sample.precision != 1):
            others *= min(float(divide(noise / (1 - len(mass) / len(own)), whole)), 1)
    others[alone] = np.var(sample.outcome)  # whatever is left of their excess is rounding
    influence = LevelInfluence(
        estimate=excess,
        weight=weight,
        residual=residual,
        model=model,
        expected=expected,
        fitted=fitted,
        direct=False,
        propensity=own,
        others=np.maximum(others, 0),
        kept=correction.kept,
    )
    errors = level_errors(sample, part.family, influence)

    seen = own > 1e-20  # the level was in training
    loss = divide(np.log(share[levels.code][seen] / own[seen]).sum(), seen.sum())
    has_ratio = part.family.bounds(sample.outcome)[0] >= 0
    return LevelScores(
        fitted=influence.fitted,
        diagnostics={
            "outcome_mse": float(model.projection.out_of_sample(sample.mean(residual**2))),
            "propensity_loss": float(loss),
        },
        influence=influence,
        errors=errors,
        extrapolated=np.zeros(len(mass), bool),
        columns={
            "observed": np.clip(observed, *part.family.bounds(sample.outcome)),
            "expected": expected,
            "excess": errors.own.effect,
            "ratio": divide(observed, expected * has_ratio, np.nan),
        },
        absorbed={j: _why_alone(sample, j) for j in np.flatnonzero(alone).tolist()},
    )


def _pooled_model(part: Part) -> LevelModel:
    """Make the outcome model m, which has one intercept for all the levels."""
    return LevelModel(
        part.sample,
        np.zeros(len(part.sample.outcome), int),
        part.family.link,
        part.options,
        part.start,
    )


def _why_alone(sample: Sample, level: int) -> str:
    dense = sample.covariates.dense
    own = dense[sample.levels.code == level]
    name = sample.covariates.names[int(divide(own.std(axis=0), dense.std(axis=0)).argmin())]
    return f'absorbed by covariates such as "{name}": no other level serves people like its own'


def _correct(part: Part, nuisances: Sequence[IndirectNuisances], model: Refit) -> _Correction:
    """Sum the doubly robust correction for each level, in one pass over the propensities.

    This is the only work that grows as the rows times the levels.
    """
    sample, folds = part.sample, part.folds
    level, k = sample.levels.code, len(sample.levels.labels)
    residual = sample.weight * (sample.outcome - model.prognosis)
    unit = np.abs(residual).max() or 1.0  # the odds are in single precision
    earlier = sample.revision.earlier
    own, (total, squares) = np.empty(len(level)), np.zeros((2, k))
    at_level: Floats | float = 0.0
    at_odds: Floats | float = 0.0
    for fold, models in enumerate(nuisances):
        for rows, odds, sums in models.propensity.blocks(sample.covariates.dense, folds.rows(fold)):
            own[rows] = odds[np.arange(len(odds)), earlier[level[rows]]] / sums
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
    """Draw pure noise, and give what the categories take from each draw, and what they leave."""
    projection = model.projection
    modes, draws = projection.error_modes, projection.signs.shape[1]
    mass = projection.weight[rows, None]
    taken = mass * (projection.predict(modes, rows) + modes.effects[0])[:, -draws:]
    return np.hstack([taken, projection.signs[rows] * np.sqrt(mass / draws) - taken])


ESTIMATOR = Estimator(
    lambda part: part.options.estimand == "indirect",
    train,
    score,
    effects.fit,
    start,
)
