"""A multinomial logit for many levels, with a normal prior on its slopes.

Linear discriminants (Fisher 1936) give the prior and the start. They would be the answer if the
covariates were normal in each level.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import minimize

from manyarms.estimation.numerics.arrays import (
    Floats,
    Ints,
    divide,
    group_sums,
    row_blocks,
    thinned,
)
from manyarms.estimation.numerics.matrices import summing_matrix

RIDGE = 1e-3  # on the variance within classes, or a covariate that separates them would be endless
LEAST_SIGNAL = 0.1  # of the strongest axis's, so that the logit can turn from the discriminants
ROWS_TO_FIT_ON, CELLS_TO_FIT_ON = 2_000, 2_000_000  # whichever is more, for the expected sums
SETTLED, MOST_STEPS = 0.1, 50  # standard errors of any coefficient; and a limit that is seldom met


@dataclass(frozen=True)
class Discriminants:
    """A model of the levels given the covariates, as a linear discriminant.

    Along the axes that `project` gives, each class is a standard normal round its mean.
    """

    centre: Floats  # (p,)
    project: Floats  # (p, d)
    means: Floats  # (k, d)
    share: Floats  # (k,)
    signal: Floats  # (d,) the variance of the true means
    shift: Floats | float = 0.0  # (k,) added to each class's logit

    def odds(self, features: Floats, precision: type = np.float32) -> Floats:
        """Give (m, k) odds, which in each row are proportional to the classes' probabilities."""
        intercept = np.log(np.maximum(self.share, 1e-300)) - (self.means**2).sum(axis=1) / 2
        intercept += self.shift
        position = (features - self.centre) @ self.project
        logits: Floats = position.astype(precision) @ self.means.T.astype(precision)
        logits += intercept.astype(precision)
        logits -= logits.max(axis=1, keepdims=True)
        np.maximum(logits, -60, out=logits)  # subnormal numbers are slow
        return np.exp(logits, out=logits)

    def merged(self, count: int) -> "Discriminants":
        """Merge the classes into at most `count`, each round one that is far from the rest."""
        distance, group = np.full(len(self.share), np.inf), np.zeros(len(self.share), int)
        leader = int((self.share * (self.means**2).sum(axis=1)).argmax())
        for number in range(count):
            new = ((self.means - self.means[leader]) ** 2).sum(axis=1)
            group[new < distance], distance = number, np.minimum(distance, new)
            leader = int((self.share * distance).argmax())
        share = group_sums(group, self.share)
        means = summing_matrix(group, self.share, len(share)) @ self.means / share[:, None]
        return replace(self, means=means, share=share)


def fit_discriminants(features: Floats, level: Ints, weight: Floats, count: int) -> Discriminants:
    """Fit a linear discriminant, with each level's mean shrunk towards everyone's."""
    mass, total = group_sums(level, weight, count), weight.sum()
    share, seen = mass / total, np.count_nonzero(mass)
    means = divide(summing_matrix(level, weight, count) @ features, mass[:, None])
    centre = share @ means
    within = -(means.T * mass) @ means
    for rows in row_blocks(*features.shape):
        within += (features[rows].T * weight[rows]) @ features[rows]
    values, vectors = np.linalg.eigh(within / max(total - seen, 1))
    whiten = vectors / np.sqrt(np.maximum(values, 0) + RIDGE)

    # Along these axes the noise is white and the levels' means are uncorrelated.
    means = (means - centre) @ whiten
    spread, axes = np.linalg.eigh((means.T * share) @ means)
    signal = np.maximum(spread - (seen - 1) / total, 0)
    means = means @ axes * np.outer(mass, signal) / (np.outer(mass, signal) + 1)
    return Discriminants(centre, whiten @ axes, means, share, signal)


def fit_logit(features: Floats, level: Ints, weight: Floats, count: int) -> Discriminants:
    """Find the posterior mode of the multinomial logit, starting from the discriminant.

    Each level's own sums use all its rows. What is expected of them is a smooth function of the
    covariates, so evenly spaced rows stand for all.
    """
    start = fit_discriminants(features, level, weight, count)
    seen, total = np.flatnonzero(start.share), weight.sum()
    if not start.signal.any():
        return start
    rows = np.flatnonzero(weight)
    rows = rows[thinned(len(rows), max(ROWS_TO_FIT_ON, CELLS_TO_FIT_ON // len(seen)))]
    some = np.column_stack([np.ones(len(rows)), (features[rows] - start.centre) @ start.project])
    share, mass = weight[rows] * (total / weight[rows].sum()), total * start.share[seen, None]
    sums = (summing_matrix(level, weight, count) @ features)[seen] - mass * start.centre
    # Those rows' mean is not quite everyone's, which must not pass for a slope.
    observed = np.hstack([0 * mass, sums @ start.project]) + mass * (share @ some) / total
    precision = np.append(0, 1 / np.maximum(start.signal, LEAST_SIGNAL * start.signal.max()))
    unit = 1 / np.sqrt(mass + precision)  # about each coefficient's standard error
    # The search takes each level's intercept at its own mean, where it is apart from its slopes.
    home = start.means[seen]

    def coefficients(point: Floats) -> Floats:
        slopes = point.reshape(unit.shape) * unit
        slopes[:, 0] -= np.vecdot(home, slopes[:, 1:])
        return slopes

    def cost(point: Floats) -> tuple[float, Floats]:
        slopes = coefficients(point)
        value, gradient = np.sum((precision * slopes / 2 - observed) * slopes), precision * slopes
        for block in row_blocks(len(some), len(seen), 100_000):
            logits = some[block] @ slopes.T
            logits -= (top := logits.max(axis=1))[:, None]
            odds = np.exp(logits, out=logits)
            value += share[block] @ (np.log(totals := odds.sum(axis=1)) + top)
            gradient += odds.T @ (some[block] * (share[block] / totals)[:, None])
        gradient -= observed
        gradient[:, 1:] -= gradient[:, :1] * home
        return float(value), (gradient * unit).ravel()

    means, shift = start.means.copy(), np.zeros(count)
    first = np.column_stack([np.log(start.share[seen]) + (home**2).sum(axis=1) / 2, home])
    limits = {"gtol": SETTLED, "maxiter": MOST_STEPS, "ftol": 0}
    found = minimize(cost, (first / unit).ravel(), jac=True, method="L-BFGS-B", options=limits)
    slopes = coefficients(found.x)
    means[seen] = slopes[:, 1:]
    shift[seen] = slopes[:, 0] - np.log(start.share[seen]) + (means[seen] ** 2).sum(axis=1) / 2
    return replace(start, means=means, shift=shift)
