"""A level's effects across periods are normal: a part lasts, a part drifts, and a part passes.

    correlation(t, t') = lasting + drifting persistence^|t - t'| + passing 1(t = t')

That is a parametric form of the drift in Chetty, Friedman and Rockoff (2014).
"""

from dataclasses import dataclass, replace
from itertools import product

import numpy as np
from scipy.optimize import minimize
from scipy.special import expit, softmax

from manyarms.estimation.numerics.arrays import Floats, Mask, thinned

LEVELS_TO_FIT_ON = 3_000  # plenty for four parameters
BOUNDS = [(-12, 5), *[(-8, 8)] * 3]  # on the log variance and the shape's logits: as good as none
STEP = 0.05  # of the differences that give the likelihood's curvature
LEAST_CURVATURE = 0.3  # about the prior's own, which a flat likelihood leaves


@dataclass(frozen=True)
class Shape:
    """Shares of the effects' variance."""

    lasting: float
    drifting: float
    passing: float
    persistence: float  # the correlation of the drifting part from one period to the next

    def correlation(self, these: Floats, those: Floats) -> Floats:
        lag = np.abs(these[:, None] - those)
        return self.lasting + self.drifting * self.persistence**lag + self.passing * (lag == 0)


@dataclass(frozen=True)
class Record:
    """Each level's estimates, less their centres."""

    gap: Floats  # (k, T)
    variance: Floats  # (k, T) of the noise; infinite where the level has no estimate
    time: Floats  # (T,)
    alike: Floats  # (T, T) the correlation of a level's noise, where periods share clusters

    def only(self, periods: Mask) -> "Record":
        parts = self.gap[:, periods], self.variance[:, periods], self.time[periods]
        return Record(*parts, self.alike[np.ix_(periods, periods)])

    def whitener(self) -> Floats:
        """(k, T, T): makes each level's noise independent, with variance 1."""
        seen, one = np.isfinite(self.variance), np.eye(len(self.time))
        scale = one / np.sqrt(self.variance)[:, None]
        if np.array_equal(self.alike, one):
            return scale
        alike = np.where(seen[:, None] & seen[..., None], self.alike, one)
        return np.linalg.solve(np.linalg.cholesky(alike), scale)


class Conditional:
    """The likelihood and the posterior for any variance of the effects, from one decomposition."""

    def __init__(self, record: Record, shape: Shape) -> None:
        white = record.whitener()
        correlation = shape.correlation(record.time, record.time)
        values, vectors = np.linalg.eigh(white @ correlation @ white.mT)
        self._values, self._turn = np.maximum(values, 0), vectors.mT @ white
        self._scores = (self._turn @ record.gap[..., None])[..., 0]
        self._record, self._shape = record, shape

    def log_likelihood(self, variances: Floats) -> Floats:
        """(k, d), less a constant for each level."""
        total = 1 + self._values[..., None] * variances
        return -(np.log(total) + self._scores[..., None] ** 2 / total).sum(axis=1) / 2

    def moments(self, time: float, variances: Floats) -> tuple[Floats, Floats]:
        """(k, d) means and variances of the effect at this time."""
        links = self._turn @ self._shape.correlation(self._record.time, np.array([time]))[:, 0]
        give = variances / (1 + self._values[..., None] * variances)
        means = ((links * self._scores)[:, None] @ give)[:, 0]
        return means, np.maximum(variances * (1 - ((links**2)[:, None] @ give)[:, 0]), 0)


def fit_shape(record: Record) -> tuple[Shape, float, list[Shape]]:
    """The likeliest shape and variance, and shapes that are spread as widely as its own error.

    A weak prior keeps the three shares off zero, where few levels or periods would often put one.
    """
    some = thinned(len(record.gap), LEVELS_TO_FIT_ON)
    record = replace(record, gap=record.gap[some], variance=record.variance[some])
    white, seen = record.whitener(), np.isfinite(record.variance)
    scores, one = white @ record.gap[..., None], np.eye(len(record.time))
    unit = float(np.median(record.variance[seen]) + np.mean(record.gap[seen] ** 2)) / 4

    def cost(point: Floats) -> float:
        shape = _shape(point[1:])
        covariance = unit * np.exp(point[0]) * shape.correlation(record.time, record.time)
        total = one + white @ covariance @ white.mT
        fit = np.linalg.slogdet(total)[1].sum() + np.sum(scores * np.linalg.solve(total, scores))
        shares = np.log([shape.lasting, shape.drifting, shape.passing]).sum()
        prior = shares + point[0] / 2 + 2 * np.log(shape.persistence * (1 - shape.persistence))
        return fit / 2 - prior

    best = minimize(cost, np.zeros(4), method="L-BFGS-B", bounds=BOUNDS, tol=1e-8).x
    steps = STEP * np.eye(4)
    curvature = np.zeros((4, 4))
    for i, j in zip(*np.triu_indices(4), strict=True):
        corners = (
            a * b * cost(best + a * steps[i] + b * steps[j]) for a, b in product((1, -1), repeat=2)
        )
        curvature[i, j] = curvature[j, i] = sum(corners) / (2 * STEP) ** 2
    values, vectors = np.linalg.eigh(curvature)
    spread = ((vectors / np.maximum(values, LEAST_CURVATURE)) @ vectors.T)[1:, 1:]
    reach = np.sqrt(3) * np.linalg.cholesky(spread).T
    others = [_shape(best[1:] + sign * step) for step in reach for sign in (1, -1)]
    return _shape(best[1:]), unit * float(np.exp(best[0])), others


def _shape(point: Floats) -> Shape:
    lasting, drifting, passing = softmax([point[0], point[1], 0])
    return Shape(lasting, drifting, passing, float(expit(point[2])))
