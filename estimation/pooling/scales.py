"""The scale on which a kind of estimate has a nearly normal likelihood, and so can be pooled."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri, rel_entr

from manyarms.estimation.arrays import Floats, divide
from manyarms.estimation.inference.binomial import BinomialErrors
from manyarms.estimation.inference.student import StudentErrors
from manyarms.estimation.inference.table import Errors
from manyarms.estimation.pooling.posterior import Posterior

STANDS_OUT = 9  # a deviance of three standard errors


@dataclass(frozen=True)
class Plain:
    variance: Floats
    typical: Floats  # the variance to weigh by, which must not move with the estimate
    slope: Floats  # of this scale on the effects', at zero

    def forward(self, effect: Floats) -> Floats:
        return effect

    def back(self, posterior: Posterior) -> Posterior:
        return posterior


@dataclass(frozen=True)
class Angular(Plain):
    """The arcsine of a rate's root. There, even the likelihood of no events is normal."""

    origin: Floats  # the rate at an effect of zero
    shift: Floats  # from the binomial's peak to the normal's

    def forward(self, effect: Floats) -> Floats:
        return _angle(effect + self.origin) - _angle(self.origin) + self.shift

    def back(self, posterior: Posterior) -> Posterior:
        """Each normal is split in three first, so that the skew of a small rate survives."""
        steps, shares = np.array([-1, 0, 1]) * np.sqrt(3 * 0.6), np.array([1, 4, 1]) / 6
        variance, k = posterior.variances[..., None], len(self.origin)
        centre = (posterior.means + _angle(self.origin)[:, None])[..., None]
        angle, spread = 2 * (centre + steps * np.sqrt(variance)), 4 * 0.4 * variance
        # The mean and variance of (1 - cos) / 2, for a normal angle.
        means = (1 - np.cos(angle) * np.exp(-spread / 2)) / 2
        variances = -np.expm1(-spread) * (1 - np.cos(2 * angle) * np.exp(-spread)) / 8
        weight = (posterior.weight[..., None] * shares).reshape(k, -1)
        return Posterior(
            weight, means.reshape(k, -1) - self.origin[:, None], variances.reshape(k, -1)
        )


def scale_for(errors: Errors, usual: Floats) -> Plain:
    """`usual` is each level's variance if it were as noisy as the others, over its own."""
    return _angular(errors) if isinstance(errors, BinomialErrors) else _plain(errors, usual)


def _plain(errors: StudentErrors, usual: Floats) -> Plain:
    """A lone row may be an outlier, so it gets the variance at which its p-value would hold."""
    freedom = np.maximum(errors.freedom, 3)
    variance = errors.variance_at(-errors.effect / 2) * freedom / (freedom - 2)
    z = -ndtri(errors.p_values()[errors.lone] / 2)
    matched = (errors.effect[errors.lone] / np.maximum(z, 1)) ** 2
    variance[errors.lone] = np.maximum(variance[errors.lone], matched)
    return Plain(variance, errors.variance * usual, np.ones(len(usual)))


def _angular(errors: BinomialErrors) -> Angular:
    """The normal likelihood that has the binomial's slope at an anchor, and its peak's height.

    The anchor is zero for an unremarkable level, where any other would bias the centre. It moves
    to the estimate as that stands out, which is where the posterior then lies.
    """
    rates = errors.rates
    origin = np.clip(rates.origin, 1e-9, 1 - 1e-9)

    def at(angle: Floats) -> tuple[Floats, Floats, Floats]:
        """The deviance, the score and the information."""
        mean = np.clip(np.sin(angle) ** 2, 1e-12, 1 - 1e-12)
        rate = np.clip(rates.to_rate(mean - rates.origin), 1e-12, 1 - 1e-12)
        deviance = rel_entr(rates.rate, rate) + rel_entr(1 - rates.rate, 1 - rate)
        steep = 2 / (rates.slope * np.sqrt(mean * (1 - mean)))  # of the rate's logit
        parts = 2 * deviance, (rates.rate - rate) * steep, rate * (1 - rate) * steep**2
        return rates.trials * parts[0], rates.trials * parts[1], rates.trials * parts[2]

    peak = _angle(errors.effect + rates.origin)
    gap = (peak - _angle(origin)) / (1 + at(_angle(origin))[0] / STANDS_OUT)
    deviance, score, information = at(peak - gap)
    clear = (deviance > 1e-4) & (2 * gap * score > 1.01 * deviance)
    variance = np.where(clear, divide(gap**2, 2 * gap * score - deviance), 1 / information)
    slope = 1 / np.sqrt(4 * origin * (1 - origin))
    return Angular(variance, variance, slope, origin, variance * score - gap)


def _angle(rate: Floats) -> Floats:
    return np.arcsin(np.sqrt(np.clip(rate, 0, 1)))
