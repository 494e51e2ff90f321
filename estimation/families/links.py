"""Canonical links: from a linear predictor to a mean, and the deviance that goes with that."""

import numpy as np
from scipy.special import expit, logit, xlogy

from manyarms.estimation.numerics.arrays import Floats

WIDEST_LOGIT, WIDEST_LOG = 15.0, 80.0  # beyond these, weights vanish in rounding or overflow


class Link:
    """The identity, with squared loss."""

    curved = False

    def mean(self, predictor: Floats) -> Floats:
        return predictor

    def predictor(self, mean: Floats) -> Floats:
        return mean

    def slope(self, mean: Floats) -> Floats:
        """Of the mean on the predictor. It is also the loss's curvature."""
        return np.ones(np.shape(mean))

    def loss(self, outcome: Floats, predictor: Floats) -> Floats:
        return (outcome - predictor) ** 2 / 2

    def inside(self, mean: Floats, anchor: Floats | float, factor: float) -> Floats:
        """Kept off the ends of the scale, which it may near by no more than `factor`."""
        return mean


class Logit(Link):
    curved = True

    def mean(self, predictor: Floats) -> Floats:
        return expit(np.clip(predictor, -WIDEST_LOGIT, WIDEST_LOGIT))

    def predictor(self, mean: Floats) -> Floats:
        return logit(np.clip(mean, 1e-7, 1 - 1e-7))

    def slope(self, mean: Floats) -> Floats:
        return mean * (1 - mean)

    def loss(self, outcome: Floats, predictor: Floats) -> Floats:
        return np.logaddexp(0, predictor) - outcome * predictor

    def inside(self, mean: Floats, anchor: Floats | float, factor: float) -> Floats:
        return np.clip(mean, anchor / factor, 1 - (1 - anchor) / factor)


class Log(Link):
    curved = True

    def mean(self, predictor: Floats) -> Floats:
        return np.exp(np.clip(predictor, -WIDEST_LOG, WIDEST_LOG))

    def predictor(self, mean: Floats) -> Floats:
        return np.log(np.maximum(mean, np.exp(-WIDEST_LOG)))

    def slope(self, mean: Floats) -> Floats:
        return mean

    def loss(self, outcome: Floats, predictor: Floats) -> Floats:
        """Half of Poisson's deviance."""
        return self.mean(predictor) - outcome * (1 + predictor) + xlogy(outcome, np.abs(outcome))

    def inside(self, mean: Floats, anchor: Floats | float, factor: float) -> Floats:
        return np.maximum(mean, anchor / factor)


IDENTITY, LOGIT, LOG = Link(), Logit(), Log()
