"""Decide how flexible the outcome model is: which smooth terms it gets, and whether any trees.

Smooth terms draw nothing at random, and their error is known. Trees add noise that follows the
seed, so they are kept only where a trial shows that they earn it. The trial uses no seed.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from manyarms.estimation.data.covariates import Covariates
from manyarms.estimation.data.sample import Sample, TreeTrial
from manyarms.estimation.nuisance.basis import evaluate, smooth_terms
from manyarms.estimation.nuisance.boosting import boost
from manyarms.estimation.nuisance.linear import LinearFit, WithinLoss
from manyarms.estimation.nuisance.outcome import linear_start, tree_features
from manyarms.estimation.nuisance.projection import Projection
from manyarms.estimation.nuisance.stepwise import stepwise
from manyarms.estimation.numerics.arrays import Floats, Ints, divide, group_sums, row_blocks
from manyarms.estimation.numerics.threads import in_threads

TRIAL_ROWS = 40_000  # what they cannot show is too weak to bias much
MOST_TERMS = 30  # each is a dense column, which costs time
CLEAR = 3  # standard errors, by which the trees must predict rows that they have not seen
LEAST_GAIN = 0.02  # of the variance that the smooth terms leave, which narrows an interval by 1%
# In standard errors. A bias of these sizes costs half a point of coverage, and three points.
LEAST_MOVE, LEAST_MOVE_OF_ONE = 0.2, 0.5


@dataclass(frozen=True)
class Trial:
    """A subset of a sample's rows, on which the outcome model is tried out."""

    sample: Sample
    rows: Ints
    covariates: Covariates
    loss: WithinLoss
    cluster: Ints | None

    @classmethod
    def of(cls, sample: Sample, loss: WithinLoss) -> "Trial":
        """Take the rows, and number their levels and clusters afresh."""
        rows = sample.trial_rows(TRIAL_ROWS)
        some, cluster = loss.take(rows), sample.cluster
        level, present = pd.factorize(some.level)
        some = WithinLoss(some.outcome, some.weight, level, len(present), loss.link)
        cluster = None if cluster is None else pd.factorize(cluster[rows])[0]
        return cls(sample, rows, sample.covariates.take(rows), some, cluster)

    def working(self, fit: LinearFit) -> tuple[Floats, Floats]:
        """Give the working residuals of a fit, and their weights."""
        residual, curvature = self.loss.newton(fit.predictor + fit.intercept[self.loss.level])
        return divide(residual, curvature), curvature / curvature.mean()


def chosen_smooth_terms(trial: Trial) -> Floats | None:
    """Give the (n, q) mixtures of the terms that clearly predict the outcome, if any do.

    A mixture that varies far more between levels than within them is left out, as in the refit.
    """
    covariates, loss, dense = trial.covariates, trial.loss, trial.sample.covariates.dense
    if not (terms := smooth_terms(covariates, loss.outcome)):
        return None
    target, weight = loss.outcome, loss.weight / loss.weight.mean()
    if loss.link.curved:
        target, weight = trial.working(linear_start(covariates, loss))
    basis = evaluate(terms, covariates.dense)
    both = np.column_stack([basis, target])
    Projection(covariates, weight, None, loss.level).residualise(both)
    both *= np.sqrt(weight)[:, None]
    both[:, :-1] *= np.square(both[:, :-1]).sum(axis=0) > 1e-9 * (weight @ basis**2)
    kept = np.flatnonzero(stepwise(both[:, :-1], both[:, -1], MOST_TERMS, trial.cluster))
    terms, basis = [terms[j] for j in kept], basis[:, kept]
    centre = basis.mean(axis=0)
    mixtures = Projection(covariates, weight, basis - centre, loss.level).mixtures
    if not mixtures.size:
        return None
    mixtures = mixtures / ((basis - centre) @ mixtures).std(axis=0)
    smooth = np.empty((len(dense), mixtures.shape[1]), np.float32)

    def fill(rows: slice) -> None:
        smooth[rows] = (evaluate(terms, dense[rows]) - centre) @ mixtures

    in_threads(fill, row_blocks(len(dense), len(terms), 200_000), len(dense) * len(terms))
    return smooth


def try_trees(
    trial: Trial, start: LinearFit, smooth: Floats | None, moves: Callable[[Floats], Floats]
) -> TreeTrial | None:
    """Fit trees to each half of the trial's rows, and return None unless they earn their noise.

    They stay if they clearly predict the other half, and either gain much or move the effects
    together. `moves` gives the sums by which the rows' values move each effect, scaled so that
    noise of variance 1 moves it by 1.

    Their error is the variance by which the halves' trees differ, over that which they share. A
    learner that is so uncertain leaves about that share of its target unfitted, and so of the bias.
    """
    loss, n = trial.loss, len(trial.rows)
    features = tree_features(trial.sample.cut_on(trial.rows), start)
    half = (np.arange(n) if trial.cluster is None else trial.cluster) % 2 == 0

    def curve(training: np.ndarray) -> Floats:
        own = WithinLoss(loss.outcome, loss.weight * training, loss.level, loss.levels, loss.link)
        return boost(features, own, start, trial.cluster, seed=0, gain=0).predict(features)

    curves = np.column_stack(in_threads(curve, (half, ~half), 1000 * n))
    if not curves.any():
        return None
    residual, weight = trial.working(start)
    projection = Projection(trial.covariates, weight, smooth, loss.level)
    columns = np.column_stack([curves, np.where(half, curves[:, 1], curves[:, 0]), residual])
    fit = projection.fit(columns)
    curves = columns[:, :2] - projection.predict(fit)[:, :2]  # the levels' means stay in
    projection.residualise(columns)
    unseen, residual = columns[:, 2], columns[:, 3]
    scores, noise = weight * unseen * residual, np.mean(weight * residual**2)
    scores = scores if trial.cluster is None else group_sums(trial.cluster, scores)
    if scores.sum() <= CLEAR * np.linalg.norm(scores):
        return None
    gain = scores.sum() ** 2 / (weight @ unseen**2) / (n * noise)
    curves -= np.average(curves, axis=0, weights=weight)
    signs = np.random.default_rng(0).choice([-1.0, 1.0], n)

    def agreed(flips: Floats | float) -> Floats:
        """Give each effect's squared move, as far as both halves' trees agree on it."""
        first, second = (moves(flips * weight * each) for each in curves.T)
        return first * second / noise

    moved, by_chance = agreed(1.0), agreed(signs)
    moves_all = moved.mean() - by_chance.mean() > LEAST_MOVE**2
    moves_one = moved.max() - 2 * by_chance.max() > LEAST_MOVE_OF_ONE**2
    if not (gain > LEAST_GAIN or moves_all or moves_one):
        return None
    first, second = columns[:, :2].T
    error = min(float(divide(weight @ (first - second) ** 2 / 2, weight @ (first * second), 1)), 1)
    return TreeTrial(
        gain, error * np.sqrt(n / 2 / (trial.sample.model_rows or len(trial.sample.outcome)))
    )
