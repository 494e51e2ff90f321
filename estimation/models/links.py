"""How a model's score becomes a mean, and the loss that goes with that."""

import numpy as np
from scipy.special import expit, logit, xlogy

from manyarms.estimation.arrays import Floats

WIDEST_LOGIT, WIDEST_LOG = 15.0, 80.0


class Link:
    """The identity, with squared loss."""

    curved = False

    def mean(self, score: Floats) -> Floats:
        return score

    def score(self, mean: Floats) -> Floats:
        return mean

    def slope(self, mean: Floats) -> Floats:
        """Of the mean on the score. It is also the loss's curvature."""
        return np.ones(np.shape(mean))

    def loss(self, outcome: Floats, score: Floats) -> Floats:
        return (outcome - score) ** 2 / 2

    def inside(self, mean: Floats, anchor: Floats | float, factor: float) -> Floats:
        """Kept off the ends of the scale, which it may near by no more than `factor`."""
        return mean


class Logit(Link):
    curved = True

    def mean(self, score: Floats) -> Floats:
        return expit(np.clip(score, -WIDEST_LOGIT, WIDEST_LOGIT))

    def score(self, mean: Floats) -> Floats:
        return logit(np.clip(mean, 1e-7, 1 - 1e-7))

    def slope(self, mean: Floats) -> Floats:
        return mean * (1 - mean)

    def loss(self, outcome: Floats, score: Floats) -> Floats:
        return np.logaddexp(0, score) - outcome * score

    def inside(self, mean: Floats, anchor: Floats | float, factor: float) -> Floats:
        return np.clip(mean, anchor / factor, 1 - (1 - anchor) / factor)


class Log(Link):
    curved = True

    def mean(self, score: Floats) -> Floats:
        return np.exp(np.clip(score, -WIDEST_LOG, WIDEST_LOG))

    def score(self, mean: Floats) -> Floats:
        return np.log(np.maximum(mean, np.exp(-WIDEST_LOG)))

    def slope(self, mean: Floats) -> Floats:
        return mean

    def loss(self, outcome: Floats, score: Floats) -> Floats:
        """Half of Poisson's deviance."""
        return self.mean(score) - outcome * (1 + score) + xlogy(outcome, np.abs(outcome))

    def inside(self, mean: Floats, anchor: Floats | float, factor: float) -> Floats:
        return np.maximum(mean, anchor / factor)


IDENTITY, LOGIT, LOG = Link(), Logit(), Log()
