"""The partially linear model Y = A'psi + g(X) + noise (Robinson 1988), whose score is

    (A - E[A|X]) (Y - E[Y|X] - (A - E[A|X])'psi)

Both means are projections on one set of columns. Where effects vary with X, psi is their average
weighted by the variance of A given X.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from manyarms.estimation.estimators.contract import Estimator
from manyarms.estimation.estimators.inputs import Part
from manyarms.estimation.estimators.vectors import effects
from manyarms.estimation.estimators.vectors.scores import CrossFit, VectorScores, start, train
from manyarms.estimation.nuisance.projection import Projection
from manyarms.estimation.nuisance.vectors import VectorNuisances
from manyarms.estimation.numerics.arrays import Floats, Ints
from manyarms.estimation.numerics.design import Design
from manyarms.estimation.numerics.matrices import squares

MOST_TRIALS, TRIAL_CELLS = 32, 1_000_000  # the fewer the rows, the more is hidden, and the noisier


@dataclass(frozen=True)
class Residuals:
    """The treatment and the outcome without the covariates, and the variance that is `left`."""

    design: Design  # A - E[A|X]
    left: Floats  # (k,) its weighted sums of squares
    target: Floats  # (n,) Y - E[Y|X]


def score(part: Part, nuisances: Sequence[VectorNuisances]) -> VectorScores:
    """Give the scores of the partially linear model."""
    cross_fit = CrossFit(part, nuisances)
    return scores_of(cross_fit, residuals(cross_fit))


def residuals(cross_fit: CrossFit) -> Residuals:
    """Take the covariates out of the treatment and of the outcome."""
    sample, projection = cross_fit.part.sample, cross_fit.projection
    design, left = cross_fit.projected, cross_fit.left
    target = sample.outcome - sample.mean(sample.outcome)
    if cross_fit.models[0].expected is not None:  # from the user's own model
        design, moved = cross_fit.less_expected()
        design, left = projection.residual(design, squares(design.values, sample.weight))
        target -= moved
    projection.residualise(target[:, None])
    return Residuals(design, left, target)


def scores_of(cross_fit: CrossFit, found: Residuals) -> VectorScores:
    """Make scores of the residuals, with the degrees of freedom and leverage that they cost."""
    sample, projection = cross_fit.part.sample, cross_fit.projection
    mean, error = float(sample.mean(sample.outcome)), projection.out_of_sample(found.left)
    return replace(
        cross_fit.scores(found.design, found.target, mean, error),
        covariates_df=projection.df,
        leverage=np.array(
            [_leverage(projection, found.design, found.left, x.cluster) for x in sample.ways]
        ),
    )


def _leverage(projection: Projection, design: Design, left: Floats, cluster: Ints | None) -> Floats:
    """Flip signs at random, by row or by cluster, and see how much the projection takes.

    Noise has random signs, so that is what it takes from a sandwich estimate too.
    """
    (n, k), rng = design.shape, np.random.default_rng(0)
    unit = np.arange(n) if cluster is None else cluster
    trials = int(np.clip(max(TRIAL_CELLS // n, MOST_TRIALS) // k, 1, MOST_TRIALS))
    taken = np.zeros(k)
    for _ in range(trials):
        signs = 2 * rng.integers(2, size=unit.max() + 1, dtype=np.int8) - 1
        taken += projection.fit_design(design.scaled(signs[unit]), left)[1] / trials
    return taken


ESTIMATOR = Estimator(
    lambda part: part.options.chosen_weighting == "residual", train, score, effects.fit, start
)
