"""The outcome model for levels: curves learnt out of fold, then an exact refit on all rows."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from manyarms.estimation.arrays import Floats, Ints, divide
from manyarms.estimation.data.covariates import Covariates
from manyarms.estimation.data.folds import Folds
from manyarms.estimation.data.sample import Sample
from manyarms.estimation.models.outcome import Prediction, linear_start, predict_held_out
from manyarms.estimation.models.projection import Projection
from manyarms.estimation.models.regions import Gains, with_regions
from manyarms.estimation.models.within import WithinLoss
from manyarms.estimation.options import Options

MOST_STRAY = 4  # times nearer to an end of the scale than before the refit, which can pass it


@dataclass(frozen=True)
class Refit:
    first: Floats  # (n,) the prognosis before the refit
    prognosis: Floats  # (n,) f(X); it may stray outside the outcome's scale
    inside: Floats  # (n,) the same, kept within that scale
    spread: Floats  # (n,) how far it moves for each unit of the model's score
    residual: Floats  # (n,) less the level's intercept too
    projection: Projection


def train_prognosis(sample: Sample, level: Ints, rows: Ints, options: Options) -> Prediction | None:
    """f at `rows`, or None if it has no part that needs cross-fitting."""
    if options.outcome_model == "linear" or _covariates(sample, options).empty:
        return None
    return predict_held_out(sample, _loss(sample, level), rows, options)


def gather_prognosis(
    sample: Sample, level: Ints, folds: Folds, parts: Sequence[Prediction | None], options: Options
) -> Floats:
    """The folds' predictions on the outcome's scale."""
    covariates = _covariates(sample, options)
    score: Floats = np.zeros(len(level))
    if trained := [part for part in parts if part]:
        score = folds.gather([part.linear for part in trained])
        curve = folds.gather([part.curve for part in trained])
        score += curve * _worth(_loss(sample, level), score, curve)
    elif not covariates.empty:
        score = linear_start(covariates, _loss(sample, level)).score
    return _calibrated(sample, score) if sample.outcome_type.link.curved else score


def refit(
    sample: Sample,
    level: Ints,
    first: Floats,
    extras: Floats | None,
    regions: Sequence[Gains],
    options: Options,
) -> Refit:
    """Regress what `first` leaves on the covariates, within levels.

    If there are `extras`, they are used too, with the `regions` that add to them.

    With a curved link this is one Newton step, left in its linear form. It has no bias, and
    stays finite for a category without events, where the full fit would not.
    """
    fitted, spread = first, np.broadcast_to(1.0, len(first))
    curvature, link = spread, sample.outcome_type.link
    if link.curved:
        fitted = _with_intercepts(_loss(sample, level), link.score(first))
        spread, curvature = link.slope(first), link.slope(fitted)
    covariates, weight = _covariates(sample, options), sample.weight * curvature
    working = (sample.outcome - fitted) / curvature
    if extras is not None:
        extras = with_regions(extras, regions, sample, working, weight, level)
    projection = Projection(covariates, weight, extras, level)
    fit = projection.fit(working[:, None])
    step = np.concatenate([projection.predict(fit, rows)[:, 0] for rows in projection.blocks(1)])
    residual = sample.outcome - fitted - curvature * (step + fit.effects[level, 0])
    prognosis = first + spread * step
    prognosis += spread * sample.mean(sample.outcome - prognosis) / sample.mean(spread)
    return Refit(
        first, prognosis, link.inside(prognosis, first, MOST_STRAY), spread, residual, projection
    )


def _worth(loss: WithinLoss, linear: Floats, curve: Floats) -> float:
    """How much of the curve, from 0 to 1, the rows that it did not see bear out.

    On a few thousand rows, trees often fit little but noise.
    """
    score = loss.link.score(_with_intercepts(loss, linear)) if loss.link.curved else linear
    residual, curvature = loss.newton(score)
    curve = curve - divide(loss.sums(curvature * curve), loss.sums(curvature))[loss.level]
    return float(np.clip(divide(residual @ curve, curvature @ curve**2), 0, 1))


def _covariates(sample: Sample, options: Options) -> Covariates:
    return Covariates.none(len(sample.outcome)) if options.score == "ipw" else sample.covariates


def _loss(sample: Sample, level: Ints) -> WithinLoss:
    weight, link = sample.weight * sample.units, sample.outcome_type.link
    return WithinLoss(sample.outcome, weight, level, int(level.max()) + 1, link)


def _calibrated(sample: Sample, score: Floats) -> Floats:
    """The means of these scores, once shifted so that theirs is the observed one."""
    link, rate = sample.outcome_type.link, sample.mean(sample.outcome)
    shift = link.score(rate) - sample.mean(score)
    for _ in range(30):
        mean = link.mean(score + shift)
        step = (rate - sample.mean(mean)) / sample.mean(link.slope(mean))
        shift += np.clip(step, -1, 1)
        if abs(step) < 1e-10:
            break
    return mean


def _with_intercepts(loss: WithinLoss, score: Floats) -> Floats:
    intercept = np.zeros(loss.levels)
    for _ in range(4):
        step = loss.intercept_step(*loss.newton(score + intercept[loss.level]), intercept)
        intercept += np.clip(step, -1, 1)
    return loss.link.mean(score + intercept[loss.level])
