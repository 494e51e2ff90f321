"""The outcome model for levels: curves learnt out of fold, then an exact refit on all the rows."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from manyarms.estimation.data.covariates import Covariates
from manyarms.estimation.data.folds import Folds
from manyarms.estimation.data.sample import Sample
from manyarms.estimation.families.links import Link
from manyarms.estimation.nuisance.flexibility import (
    Trial,
    chosen_smooth_terms,
    try_trees,
)
from manyarms.estimation.nuisance.linear import LONGEST_STEP, LinearFit, WithinLoss
from manyarms.estimation.nuisance.outcome import (
    Prediction,
    is_cross_fitted,
    linear_start,
    predict_outcome,
)
from manyarms.estimation.nuisance.projection import Projection
from manyarms.estimation.nuisance.regions import with_regions
from manyarms.estimation.numerics.arrays import Floats, Ints, Mask, divide, group_sums
from manyarms.estimation.options import Options

MOST_STRAY = 4  # times nearer to an end of the scale than before the refit, which can pass it
INTERCEPT_STEPS = 4  # of Newton's; the refit takes the last one


@dataclass(frozen=True)
class Refit:
    """The outcome model after its exact refit: the prognosis, the residuals and the projection."""

    first: Floats  # (n,) the prognosis before the refit
    prognosis: Floats  # (n,) f(X); it may stray outside the outcome's scale
    inside: Floats  # (n,) the same, kept within that scale
    slope: Floats  # (n,) how far it moves for each unit of the linear predictor
    residual: Floats  # (n,) less the level's intercept too
    projection: Projection
    unfitted: Floats | None = None  # (k,) the bias that trees may have left, on the link's scale


class LevelModel:
    """The outcome model mu_a(x) = mean(f(x) + alpha_a), with an intercept for each `level`."""

    def __init__(
        self,
        sample: Sample,
        level: Ints,
        link: Link,
        options: Options,
        start: LinearFit | None = None,
    ) -> None:
        self.sample, self.options, self.link, self._start = sample, options, link, start
        weight = sample.weight * sample.units
        self.loss = WithinLoss(sample.outcome, weight, level, int(level.max()) + 1, link)
        is_used = options.score != "ipw"
        self.covariates = sample.covariates if is_used else Covariates.none(len(level))
        self.smooth = sample.smooth if is_used else None

    def start(self) -> LinearFit | None:
        """Give the linear fit on all the rows, which every fold starts from."""
        if self.covariates.empty:
            return None
        return self._start or linear_start(self.covariates, self.loss, self.smooth)

    def shaped(self) -> Sample:
        """Give the sample the smooth terms that it needs, and trees if they earn their noise."""
        sample = self.sample
        if self.options.outcome_model != "boosting" or self.covariates.empty:
            return sample
        trial = Trial.of(sample, self.loss)
        smooth = chosen_smooth_terms(trial)
        some = None if smooth is None else smooth[trial.rows]
        start, level = (
            linear_start(trial.covariates, trial.loss, some),
            sample.levels.code[trial.rows],
        )
        tried = group_sums(level, trial.working(start)[1], len(sample.levels.labels))
        # A level's error falls with all of its rows, and not only with those of the trial.
        gain = np.sqrt(divide(sample.levels.size, np.bincount(level, minlength=len(tried)) * tried))

        def moves(values: Floats) -> Floats:
            return (gain * group_sums(level, values, len(tried)))[tried > 0]

        return replace(sample, smooth=smooth, trees=try_trees(trial, start, some, moves))

    def train(self, held_out: Mask) -> Prediction | None:
        """Predict f at the held-out rows, or give None if no part of it needs cross-fitting."""
        if not is_cross_fitted(self.sample, self.options) or self.covariates.empty:
            return None
        rows = np.flatnonzero(held_out)
        training = ~held_out & (np.arange(len(held_out)) < self.sample.revision.model_rows)
        return predict_outcome(self.sample, self.loss, training, rows, self.options, self.start())

    def gather(self, folds: Folds, parts: Sequence[Prediction | None]) -> Floats:
        """Put the folds' predictions together, on the outcome's scale."""
        predictor: Floats = np.zeros(len(folds.fold))
        if trained := [part for part in parts if part]:
            predictor = folds.gather([part.linear for part in trained])
            curve = folds.gather([part.curve for part in trained])
            predictor += curve * self._stacking_weight(predictor, curve)
        elif start := self.start():
            predictor = start.predictor
        return self._calibrated(predictor) if self.link.curved else predictor

    def refit(
        self, first: Floats, extras: Floats | None, parts: Sequence[Prediction | None]
    ) -> Refit:
        """Regress what `first` leaves on the covariates and the smooth terms, within levels.

        If there are `extras`, they are used too, with the trees' regions that add to them.

        With a curved link this is one Newton step, left in its linear form. It stays finite for a
        category without events, where the full fit would not.
        """
        sample, link, level = self.sample, self.link, self.loss.level
        fitted, slope = first, np.broadcast_to(1.0, len(first))
        curvature = slope
        if link.curved:
            fitted = link.mean(self._with_intercepts(link.predictor(first)))
            slope, curvature = link.slope(first), link.slope(fitted)
        weight, working = sample.weight * curvature, (sample.outcome - fitted) / curvature
        columns = self.smooth
        if extras is not None:
            regions = [part.regions for part in parts if part]
            offset = link.predictor(first)
            columns = extras if columns is None else np.hstack([columns, extras])
            columns = with_regions(columns, regions, sample, working, weight, level, offset)
        projection = Projection(self.covariates, weight, columns, level)
        fit = projection.fit(working[:, None])
        step = np.concatenate([projection.predict(fit, at)[:, 0] for at in projection.blocks(1)])
        residual = sample.outcome - fitted - curvature * (step + fit.effects[level, 0])
        prognosis = first + slope * step
        prognosis += slope * sample.mean(sample.outcome - prognosis) / sample.mean(slope)
        inside = link.inside(prognosis, first, MOST_STRAY)
        unfitted = self._unfitted(link.predictor(first), weight)
        return Refit(first, prognosis, inside, slope, residual, projection, unfitted)

    def _unfitted(self, predictor: Floats, weight: Floats) -> Floats | None:
        """Give the bias that any trees may have left: their error, times a level's move."""
        if not self.sample.trees or self.covariates.empty:
            return None
        projection = Projection(self.covariates, weight, self.smooth, self.loss.level)
        moved = projection.fit(predictor[:, None]).effects[: self.loss.levels, 0]
        return self.sample.trees.error * (moved - np.average(moved, weights=self.loss.sums(weight)))

    def _stacking_weight(self, linear: Floats, curve: Floats) -> float:
        """Find how much of the curve, from 0 to 1, is borne out by unseen rows (Breiman 1996).

        On a few thousand rows, trees often fit little but noise.
        """
        loss = self.loss
        residual, curvature = loss.newton(self._with_intercepts(linear))
        curve = curve - divide(loss.sums(curvature * curve), loss.sums(curvature))[loss.level]
        return float(np.clip(divide(residual @ curve, curvature @ curve**2), 0, 1))

    def _calibrated(self, predictor: Floats) -> Floats:
        """Shift a predictor so that its means average to the observed one, and give those means."""
        sample, link, rate = self.sample, self.link, self.sample.mean(self.sample.outcome)
        shift = link.predictor(rate) - sample.mean(predictor)
        for _ in range(30):
            mean = link.mean(predictor + shift)
            step = (rate - sample.mean(mean)) / sample.mean(link.slope(mean))
            shift += np.clip(step, -LONGEST_STEP, LONGEST_STEP)
            if abs(step) < 1e-10:
                break
        return mean

    def _with_intercepts(self, predictor: Floats) -> Floats:
        """Add fitted intercepts to a predictor.

        Squared loss needs none, since everything that uses this is centred within levels.
        """
        loss, intercept = self.loss, np.zeros(self.loss.levels)
        for _ in range(INTERCEPT_STEPS if self.link.curved else 0):
            residual, curvature = loss.newton(predictor + intercept[loss.level])
            intercept += loss.intercept_step(residual, curvature, intercept)
        return predictor + intercept[loss.level]
