"""Variance-stabilising scales, on which a likelihood is nearly normal (Anscombe 1948)."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtri, rel_entr

from manyarms.estimation.families.binomial import BinomialErrors
from manyarms.estimation.families.negative_binomial import CountErrors
from manyarms.estimation.families.sampling import Errors
from manyarms.estimation.families.student import StudentErrors
from manyarms.estimation.numerics.arrays import Floats, divide
from manyarms.estimation.shrinkage.posterior import Posterior

STANDS_OUT = 9  # a deviance of three standard errors
RELATIVE_DISPERSIONS = (1e-4, 1e3)  # as good as a root, and as good as a logarithm
MOST_SHARPENED = 1.5  # Tuned: a mean of few rows can be next to nothing, which no lognormal allows
BETWEEN_PARTS = 0.6  # of a normal's variance, when it is split in three; the rest lies within them
LEAST_DF = 3  # with fewer, Student's t has no variance
HIGHEST = 10  # times the largest ratio to the baseline, where the scale for counts ends
MOST_LOG_VARIANCE = 4  # beyond it, a lognormal's mean is made by a tail that no data have seen


@dataclass(frozen=True)
class Scale:
    variance: Floats
    typical: Floats  # the variance to weigh by, which must not move with the estimate
    slope: Floats  # of this scale on the effects', at zero

    def forward(self, effect: Floats) -> Floats:
        return effect

    def back(self, posterior: Posterior) -> Posterior:
        return posterior


@dataclass(frozen=True)
class Angular(Scale):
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
class Root(Scale):
    """The root of a mean over the baseline, which does for counts what the angle does for rates.

    It turns into the logarithm where noise grows in step with the mean, as that of costs does.
    """

    origin: Floats
    shift: Floats
    dispersion: float  # at the baseline: the variance's part in mean^2, over that in the mean
    end: float  # of the scale, well beyond any estimate

    def forward(self, effect: Floats) -> Floats:
        ratio = np.maximum(1 + effect / self.origin, 0)
        return (
            _stabilised(ratio, self.dispersion)
            - _stabilised(np.ones(1), self.dispersion)
            + self.shift
        )

    def back(self, posterior: Posterior) -> Posterior:
        rate = 2 * np.sqrt(self.dispersion / (1 + self.dispersion))
        variances = np.minimum(posterior.variances, MOST_LOG_VARIANCE / rate**2)
        start = _stabilised(np.ones(len(self.origin)), self.dispersion)
        weight, root, spread = _in_three(replace(posterior, variances=variances), start, self.end)
        root, spread = rate * root, rate**2 * spread
        # The mean and variance of (cosh - 1) / 2, for a normal root.
        means = (np.cosh(root) * np.exp(spread / 2) - 1) / 2
        variances = np.expm1(spread) * (np.cosh(2 * root) * np.exp(spread) - 1) / 8
        return Posterior(weight, means - self.dispersion, variances).scaled(
            self.origin / self.dispersion
        )


def _in_three(posterior: Posterior, start: Floats, end: float) -> tuple[Floats, Floats, Floats]:
    """Split each normal, so that the skew of a small rate survives: weights, means, variances.

    One that lies past an end of the scale is put at that end, or it would be mirrored back.
    """
    steps, shares = np.array([-1, 0, 1]) * np.sqrt(3 * BETWEEN_PARTS), np.array([1, 4, 1]) / 6
    variance, k = posterior.variances[..., None], len(start)
    means = np.clip(posterior.means + start[:, None], 0, end)[..., None] + steps * np.sqrt(variance)
    within = np.repeat((1 - BETWEEN_PARTS) * variance, 3, axis=-1)
    parts = posterior.weight[..., None] * shares, means, within
    return parts[0].reshape(k, -1), parts[1].reshape(k, -1), parts[2].reshape(k, -1)


def scale_for(errors: Errors, typical: Floats) -> Scale:
    """`typical` is each level's variance if it were as noisy as the others, over its own."""
    if isinstance(errors, StudentErrors):
        return _plain(errors, typical)
    if isinstance(errors, BinomialErrors):
        return _angular(errors)
    assert isinstance(errors, CountErrors)
    return _root(errors)


def _plain(errors: StudentErrors, typical: Floats) -> Scale:
    """A lone row may be an outlier, so it gets the variance at which its p-value would hold."""
    df, lone = np.maximum(errors.df, LEAST_DF), errors.singletons.level
    variance = errors.variance_at(-errors.effect / 2) * df / (df - 2)
    z = -ndtri(errors.p_values()[lone] / 2)
    matched = (errors.effect[lone] / np.maximum(z, 1)) ** 2
    variance[lone] = np.maximum(variance[lone], matched)
    return Scale(variance, errors.variance * typical, np.ones(len(typical)))


def _angular(rates: BinomialErrors) -> Angular:
    origin = np.clip(rates.origin, 1e-9, 1 - 1e-9)

    def at(angle: Floats) -> tuple[Floats, Floats, Floats]:
        mean = np.clip(np.sin(angle) ** 2, 1e-12, 1 - 1e-12)
        rate = np.clip(rates.to_rate(mean), 1e-12, 1 - 1e-12)
        deviance = rel_entr(rates.rate, rate) + rel_entr(1 - rates.rate, 1 - rate)
        steep = 2 / (rates.slope * np.sqrt(mean * (1 - mean)))  # of the rate's logit
        parts = 2 * deviance, (rates.rate - rate) * steep, rate * (1 - rate) * steep**2
        return rates.trials * parts[0], rates.trials * parts[1], rates.trials * parts[2]

    variance, shift = _matched(at, _angle(rates.effect + rates.origin), _angle(origin))
    return Angular(variance, variance, 1 / np.sqrt(4 * origin * (1 - origin)), origin, shift)


def _root(errors: CountErrors) -> Root:
    origin, events = np.maximum(errors.origin, 1e-9 * errors.unit), errors.events
    shape = errors.shape_at(np.maximum((origin + events * errors.unit) / 2, origin / 2))
    # A long-tailed mean's log varies less than a gamma's of the same variance. Taking it for a
    # gamma would mistake real differences for noise, so the shape is that of a lognormal's log.
    shape = np.minimum(1 / np.log1p(1 / shape) + 0.5, MOST_SHARPENED * shape)
    dispersion = float(
        np.clip(np.median(errors.dispersion * origin / errors.unit), *RELATIVE_DISPERSIONS)
    )
    rate = np.sqrt(dispersion / (1 + dispersion))

    def at(root: Floats) -> tuple[Floats, Floats, Floats]:
        root = rate * np.maximum(root, 1e-6)
        mean = np.sinh(root) ** 2 / dispersion * origin / errors.unit
        deviance = rel_entr(events, mean)
        deviance -= (events + shape) * np.log1p((events - mean) / (mean + shape))
        damping, steep = shape / (shape + mean), 2 * rate / np.tanh(root)  # of the mean's log
        return 2 * deviance, (events - mean) * damping * steep, mean * damping * steep**2

    ratio = events * errors.unit / origin
    variance, shift = _matched(
        at, _stabilised(ratio, dispersion), _stabilised(np.ones(len(ratio)), dispersion)
    )
    end = float(_stabilised(HIGHEST * (1 + ratio), dispersion).max())
    return Root(variance, variance, 1 / (2 * origin), origin, shift, dispersion, end)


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


def _stabilised(ratio: Floats, dispersion: float) -> Floats:
    return np.arcsinh(np.sqrt(dispersion * ratio)) * np.sqrt(1 + 1 / dispersion)


def _angle(rate: Floats) -> Floats:
    return np.arcsin(np.sqrt(np.clip(rate, 0, 1)))
