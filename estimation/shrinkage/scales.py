"""The scale on which a level's likelihood is nearly normal, so that it can be shrunk.

A mean m whose variance is proportional to m + c m^2 is stabilised by arcsinh(sqrt(c m)) / sqrt(c)
(Anscombe 1948). That is the root of a Poisson count, tends to the logarithm for costs, and with
c = -1 is the arcsine of a rate's root. There, even the likelihood of no events is nearly normal.
"""

import numpy as np
from scipy.special import ndtri

from manyarms.estimation.families.sampling import EventErrors, MeanErrors
from manyarms.estimation.families.student import StudentErrors
from manyarms.estimation.numerics.arrays import Floats, divide
from manyarms.estimation.shrinkage.posterior import Posterior

LEAST_DF = 3  # with fewer, Student's t has no variance
STANDS_OUT = 9  # a deviance of three standard errors
BETWEEN_PARTS = 0.6  # of a normal's variance, when it is split in three; the rest lies within them
MOST_LOG_VARIANCE = 4  # beyond it, a lognormal's mean is made by a tail that no data have seen
HIGHEST = 10  # times the largest mean, where a scale with no end of its own ends


class Unchanged:
    """The scale for Student's errors, which are nearly normal as they are.

    A lone row may be an outlier, so it gets the variance that its p-value implies.
    """

    def __init__(self, errors: StudentErrors, typical: Floats) -> None:
        df, lone = np.maximum(errors.df, LEAST_DF), errors.singletons.level
        self.variance = errors.variance_at(-errors.effect / 2) * df / (df - 2)
        z = np.maximum(-ndtri(errors.p_values()[lone] / 2), 1)
        self.variance[lone] = np.maximum(self.variance[lone], (errors.effect[lone] / z) ** 2)
        self.typical = errors.variance * typical  # to weigh by: it must not move with the estimate
        self.slope = np.ones(len(typical))  # of this scale on the effects', at zero

    def forward(self, effect: Floats) -> Floats:
        """Give the effects as they are."""
        return effect

    def back(self, posterior: Posterior) -> Posterior:
        """Give the posterior as it is."""
        return posterior


class Stabilised:
    """The variance-stabilising scale for events.

    On it, the normal likelihood has the true one's slope at an anchor, and its height.

    The anchor is zero for an unremarkable level, where any other would bias the centre. It moves
    to the estimate as that stands out, which is where the posterior then lies.
    """

    def __init__(self, errors: EventErrors) -> None:
        self._unit, self._c = errors.variance_function()
        self._origin, seen = errors.origin, errors.effect + errors.origin
        self._most = 1.0 if self._c < 0 else float(HIGHEST * (1 + seen / self._unit).max())
        # The imaginary root of a negative c turns sinh into sin. The rest keeps the slope near 1/2.
        self._root, self._gain = np.sqrt(complex(self._c)), np.sqrt(1 + max(self._c, 0))
        self._zero, self.slope = self._stabilise(self._origin), 1 / self._steepness(self._origin)

        def likelihood(at: Floats) -> tuple[Floats, Floats, Floats]:
            mean = self._inside(np.sinh(self._root * at / self._gain) ** 2 / self._c * self._unit)
            deviance, score, information = errors.likelihood(mean)
            return deviance, score * self._steepness(mean), information * self._steepness(mean) ** 2

        peak = self._stabilise(seen)
        gap = (peak - self._zero) / (1 + likelihood(self._zero)[0] / STANDS_OUT)
        deviance, score, information = likelihood(peak - gap)
        clear = (deviance > 1e-4) & (2 * gap * score > 1.01 * deviance)  # or it is all rounding
        self.variance = np.where(clear, divide(gap**2, 2 * gap * score - deviance), 1 / information)
        self.typical, self._shift = self.variance, self.variance * score - gap

    def forward(self, effect: Floats) -> Floats:
        """Convert effects to the variance-stabilising scale."""
        return self._stabilise(effect + self._origin) - self._zero + self._shift

    def back(self, posterior: Posterior) -> Posterior:
        """Convert a posterior back to the scale of the effects.

        Each normal is split in three, so that the skew of a small rate survives. One that lies past
        an end of the scale is put at that end, or it would be mirrored back.
        """
        rate = 2 * self._root / self._gain
        square = (rate**2).real
        variance = np.minimum(posterior.variances, divide(MOST_LOG_VARIANCE, square, np.inf))
        end = self._stabilise(self._most * self._unit)[:, None]
        centre = np.clip(posterior.means + self._zero[:, None], 0, end)
        step = np.sqrt(3 * BETWEEN_PARTS * variance)
        at = rate * np.hstack([centre - step, centre, centre + step])
        spread = square * (1 - BETWEEN_PARTS) * np.tile(variance, 3)
        # The mean and variance of (cosh - 1) / 2, for a normal argument.
        means = (np.cosh(at).real * np.exp(spread / 2) - 1) / 2
        variances = np.expm1(spread) * (np.cosh(2 * at).real * np.exp(spread) - 1) / 8
        weight = np.kron([1, 4, 1], posterior.weight) / 6
        means -= (self._origin * self._c / self._unit)[:, None]
        return Posterior(weight, means, variances).scaled(self._unit / self._c)

    def _stabilise(self, mean: Floats) -> Floats:
        root = np.sqrt(np.clip(mean / self._unit, 0, 1 if self._c < 0 else np.inf))
        return (np.arcsinh(self._root * root) / self._root).real * self._gain

    def _steepness(self, mean: Floats) -> Floats:
        """Give the slope of the mean on this scale."""
        ratio = self._inside(mean) / self._unit
        return 2 * np.sqrt(ratio * (1 + self._c * ratio)) * self._unit / self._gain

    def _inside(self, mean: Floats) -> Floats:
        return np.clip(mean.real, 1e-12 * self._unit, (1 - 1e-12) * self._most * self._unit)


def scale_for(errors: MeanErrors, typical: Floats) -> Unchanged | Stabilised:
    """Choose the scale on which these errors are nearly normal.

    `typical` is each level's variance if it were as noisy as the others, over its own.
    """
    if isinstance(errors, StudentErrors):
        return Unchanged(errors, typical)
    assert isinstance(errors, EventErrors)
    return Stabilised(errors)
