"""The scale on which a kind of estimate has a nearly normal likelihood, and so can be pooled."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtri, rel_entr

from manyarms.estimation.arrays import Floats, divide
from manyarms.estimation.inference.binomial import BinomialErrors
from manyarms.estimation.inference.counts import Counts
from manyarms.estimation.inference.student import StudentErrors
from manyarms.estimation.inference.table import Errors
from manyarms.estimation.pooling.posterior import Posterior

STANDS_OUT = 9  # a deviance of three standard errors
BENDS = (1e-4, 1e3)  # as good as a root, and as good as a logarithm
MOST_SHARPENED = 1.5
MOST_LOG_VARIANCE = 4  # beyond it, a lognormal's mean is made by a tail that no data have seen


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
        weight, angle, spread = _in_three(posterior, _angle(self.origin), np.pi / 2)
        angle, spread = 2 * angle, 4 * spread
        # The mean and variance of (1 - cos) / 2, for a normal angle.
        means = (1 - np.cos(angle) * np.exp(-spread / 2)) / 2
        variances = -np.expm1(-spread) * (1 - np.cos(2 * angle) * np.exp(-spread)) / 8
        return Posterior(weight, means - self.origin[:, None], variances)


@dataclass(frozen=True)
class Root(Plain):
    """The root of a mean over the baseline, which does for counts what the angle does for rates.

    It bends into the logarithm where noise grows in step with the mean, as that of costs does.
    """

    origin: Floats
    shift: Floats
    bend: float  # at the baseline, the variance's part in the mean squared over that in the mean
    end: float  # of the scale, well beyond any estimate

    def forward(self, effect: Floats) -> Floats:
        ratio = np.maximum(1 + effect / self.origin, 0)
        return _bent_root(ratio, self.bend) - _bent_root(np.ones(1), self.bend) + self.shift

    def back(self, posterior: Posterior) -> Posterior:
        rate = 2 * np.sqrt(self.bend / (1 + self.bend))
        variances = np.minimum(posterior.variances, MOST_LOG_VARIANCE / rate**2)
        start = _bent_root(np.ones(len(self.origin)), self.bend)
        weight, root, spread = _in_three(replace(posterior, variances=variances), start, self.end)
        root, spread = rate * root, rate**2 * spread
        # The mean and variance of (cosh - 1) / 2, for a normal root.
        means = (np.cosh(root) * np.exp(spread / 2) - 1) / 2
        variances = np.expm1(spread) * (np.cosh(2 * root) * np.exp(spread) - 1) / 8
        return Posterior(weight, means - self.bend, variances).scaled(self.origin / self.bend)


def _in_three(posterior: Posterior, start: Floats, end: float) -> tuple[Floats, Floats, Floats]:
    """Split each normal, so that the skew of a small rate survives: weights, means, variances.

    One that lies past an end of the scale is put at that end, or it would be mirrored back.
    """
    steps, shares = np.array([-1, 0, 1]) * np.sqrt(3 * 0.6), np.array([1, 4, 1]) / 6
    variance, k = posterior.variances[..., None], len(start)
    means = np.clip(posterior.means + start[:, None], 0, end)[..., None] + steps * np.sqrt(variance)
    parts = posterior.weight[..., None] * shares, means, np.repeat(0.4 * variance, 3, axis=-1)
    return parts[0].reshape(k, -1), parts[1].reshape(k, -1), parts[2].reshape(k, -1)


def scale_for(errors: Errors, usual: Floats) -> Plain:
    """`usual` is each level's variance if it were as noisy as the others, over its own."""
    if isinstance(errors, StudentErrors):
        return _plain(errors, usual)
    if isinstance(errors, BinomialErrors):
        return _angular(errors)
    assert isinstance(errors, Counts)
    return _root(errors)


def _plain(errors: StudentErrors, usual: Floats) -> Plain:
    """A lone row may be an outlier, so it gets the variance at which its p-value would hold."""
    freedom = np.maximum(errors.freedom, 3)
    variance = errors.variance_at(-errors.effect / 2) * freedom / (freedom - 2)
    z = -ndtri(errors.p_values()[errors.lone] / 2)
    matched = (errors.effect[errors.lone] / np.maximum(z, 1)) ** 2
    variance[errors.lone] = np.maximum(variance[errors.lone], matched)
    return Plain(variance, errors.variance * usual, np.ones(len(usual)))


def _angular(errors: BinomialErrors) -> Angular:
    rates = errors.rates
    origin = np.clip(rates.origin, 1e-9, 1 - 1e-9)

    def at(angle: Floats) -> tuple[Floats, Floats, Floats]:
        mean = np.clip(np.sin(angle) ** 2, 1e-12, 1 - 1e-12)
        rate = np.clip(rates.to_rate(mean - rates.origin), 1e-12, 1 - 1e-12)
        deviance = rel_entr(rates.rate, rate) + rel_entr(1 - rates.rate, 1 - rate)
        steep = 2 / (rates.slope * np.sqrt(mean * (1 - mean)))  # of the rate's logit
        parts = 2 * deviance, (rates.rate - rate) * steep, rate * (1 - rate) * steep**2
        return rates.trials * parts[0], rates.trials * parts[1], rates.trials * parts[2]

    variance, shift = _matched(at, _angle(errors.effect + rates.origin), _angle(origin))
    return Angular(variance, variance, 1 / np.sqrt(4 * origin * (1 - origin)), origin, shift)


def _root(errors: Counts) -> Root:
    origin, events = np.maximum(errors.origin, 1e-9 * errors.unit), errors.events
    shape = errors.shape_at(np.maximum((origin + events * errors.unit) / 2, origin / 2))
    # A long-tailed mean's log varies less than a gamma's of the same variance. Taking it for a
    # gamma would mistake real differences for noise, so the shape is that of a lognormal's log.
    # A mean of a few rows can also be next to nothing, which no lognormal allows.
    shape = np.minimum(1 / np.log1p(1 / shape) + 0.5, MOST_SHARPENED * shape)
    bend = float(np.clip(np.median(errors.dispersion * origin / errors.unit), *BENDS))
    rate = np.sqrt(bend / (1 + bend))

    def at(root: Floats) -> tuple[Floats, Floats, Floats]:
        root = rate * np.maximum(root, 1e-6)
        mean = np.sinh(root) ** 2 / bend * origin / errors.unit
        deviance = rel_entr(events, mean) - (events + shape) * np.log1p(
            (events - mean) / (mean + shape)
        )
        damping, steep = shape / (shape + mean), 2 * rate / np.tanh(root)  # of the mean's log
        return 2 * deviance, (events - mean) * damping * steep, mean * damping * steep**2

    ratio = events * errors.unit / origin
    variance, shift = _matched(at, _bent_root(ratio, bend), _bent_root(np.ones(len(ratio)), bend))
    end = float(_bent_root(10 * (1 + ratio), bend).max())
    return Root(variance, variance, 1 / (2 * origin), origin, shift, bend, end)


def _matched(
    at: Callable[[Floats], tuple[Floats, Floats, Floats]], peak: Floats, origin: Floats
) -> tuple[Floats, Floats]:
    """The variance and shift of the normal likelihood that has the true one's slope at an anchor,
    and its peak's height. `at` gives the deviance, the score and the information.

    The anchor is zero for an unremarkable level, where any other would bias the centre. It moves
    to the estimate as that stands out, which is where the posterior then lies.
    """
    gap = (peak - origin) / (1 + at(origin)[0] / STANDS_OUT)
    deviance, score, information = at(peak - gap)
    clear = (deviance > 1e-4) & (2 * gap * score > 1.01 * deviance)
    variance = np.where(clear, divide(gap**2, 2 * gap * score - deviance), 1 / information)
    return variance, variance * score - gap


def _bent_root(ratio: Floats, bend: float) -> Floats:
    return np.arcsinh(np.sqrt(bend * ratio)) * np.sqrt(1 + 1 / bend)


def _angle(rate: Floats) -> Floats:
    return np.arcsin(np.sqrt(np.clip(rate, 0, 1)))
