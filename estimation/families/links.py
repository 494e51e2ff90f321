"""Canonical links: from a linear predictor to a mean, and the deviance that goes with that."""

import numpy as np
from scipy.special import expit, logit, xlogy

from manyarms.estimation.numerics.arrays import Floats, Ints, divide, group_sums

WIDEST_LOGIT, WIDEST_LOG = 15.0, 80.0  # beyond these, weights vanish in rounding or overflow
SHIFTS = 20  # of Newton's steps, which are used up only by a target at an end of the scale


class Link:
    """The identity, with squared loss."""

    name, curved = "identity", False

    def mean(self, predictor: Floats) -> Floats:
        """Give the mean for a linear predictor."""
        return predictor

    def predictor(self, mean: Floats) -> Floats:
        """Give the linear predictor for a mean."""
        return mean

    def slope(self, mean: Floats) -> Floats:
        """Give the slope of the mean on the predictor, which is also the loss's curvature."""
        return np.ones(np.shape(mean))

    def loss(self, outcome: Floats, predictor: Floats) -> Floats:
        """Give half the deviance of each row, up to a constant."""
        return (outcome - predictor) ** 2 / 2

    def inside(self, mean: Floats, anchor: Floats | float, factor: float) -> Floats:
        """Keep a mean at most `factor` times nearer to an end of the scale than the `anchor`."""
        return mean

    def shifted(self, means: Floats, group: Ints, weight: Floats, target: Floats) -> Floats:
        """Shift means on this scale, so that each group's weighted sum of them is its `target`."""
        predictor, shift = self.predictor(means), np.zeros(len(target))
        for _ in range(SHIFTS * self.curved):
            means = self.mean(predictor + shift[group])
            gap = target - group_sums(group, weight * means)
            step = divide(gap, group_sums(group, weight * self.slope(means)))
            shift += np.clip(step, -1, 1)
            if np.abs(step).max() < 1e-10:
                break
        return means + (target - group_sums(group, weight * means))[group]


class Logit(Link):
    """The logit link, for probabilities."""

    name, curved = "logit", True

    def mean(self, predictor: Floats) -> Floats:
        """Give the probability for some log odds."""
        return expit(np.clip(predictor, -WIDEST_LOGIT, WIDEST_LOGIT))

    def predictor(self, mean: Floats) -> Floats:
        """Give the log odds of a probability."""
        return logit(np.clip(mean, 1e-7, 1 - 1e-7))

    def slope(self, mean: Floats) -> Floats:
        """Give the binomial variance, which is the slope of the mean on the log odds."""
        return mean * (1 - mean)

    def loss(self, outcome: Floats, predictor: Floats) -> Floats:
        """Give the logistic loss of each row, which is its log likelihood with the sign changed."""
        return np.logaddexp(0, predictor) - outcome * predictor

    def inside(self, mean: Floats, anchor: Floats | float, factor: float) -> Floats:
        """Keep a probability at most `factor` times nearer to 0 or to 1 than the `anchor` is."""
        return np.clip(mean, anchor / factor, 1 - (1 - anchor) / factor)


class Log(Link):
    """The log link, for rates and amounts."""

    name, curved = "log", True

    def mean(self, predictor: Floats) -> Floats:
        """Give the rate for its logarithm."""
        return np.exp(np.clip(predictor, -WIDEST_LOG, WIDEST_LOG))

    def predictor(self, mean: Floats) -> Floats:
        """Give the logarithm of a rate."""
        return np.log(np.maximum(mean, np.exp(-WIDEST_LOG)))

    def slope(self, mean: Floats) -> Floats:
        """Give the mean itself, which is its slope on its logarithm."""
        return mean

    def loss(self, outcome: Floats, predictor: Floats) -> Floats:
        """Give half of Poisson's deviance for each row."""
        return self.mean(predictor) - outcome * (1 + predictor) + xlogy(outcome, np.abs(outcome))

    def inside(self, mean: Floats, anchor: Floats | float, factor: float) -> Floats:
        """Keep a rate at most `factor` times nearer to zero than the `anchor` is."""
        return np.maximum(mean, anchor / factor)


IDENTITY, LOGIT, LOG = Link(), Logit(), Log()
LINKS = {link.name: link for link in (IDENTITY, LOGIT, LOG)}
