"""A level's effects across periods are normal: a part lasts, a part drifts, and a part passes.

    correlation(t, t') = lasting + drifting persistence^|t - t'| + passing 1(t = t')

That is a parametric form of the drift in Chetty, Friedman and Rockoff (2014).
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy.optimize import minimize
from scipy.sparse import csr_array
from scipy.special import expit, softmax

from manyarms.estimation.numerics.arrays import Floats, Ints, Mask, divide, thinned
from manyarms.estimation.shrinkage.empirical_bayes import Gaps
from manyarms.estimation.shrinkage.posterior import Posterior
from manyarms.estimation.shrinkage.priors import candidate_priors

LEAST_EIGENVALUE = 0.05  # of the periods' noise, whose correlations are estimated pair by pair
LEVELS_TO_FIT_ON = 3_000  # plenty for four parameters
BOUNDS = [(-12, 5), *[(-8, 8)] * 3]  # on the log variance and the shape's logits: as good as none


@dataclass(frozen=True)
class Period:
    """One period's levels: their gaps from their centres, and their luck in each cluster."""

    time: float
    labels: list[str]
    gaps: Gaps
    absorbed: list[int]  # levels whose gaps mean nothing
    # Each cluster's influence on each level, in standard errors. It is indexed by the level, and
    # by what names the cluster in every period.
    luck: pd.Series | None


@dataclass(frozen=True)
class Linked:
    """One period's posteriors once all are linked, on its variance-stabilising scale."""

    posterior: Posterior
    forecast: Posterior
    from_others: Posterior
    has_others: Mask


@dataclass(frozen=True)
class Shape:
    """The shares of the effects' variance that last, drift and pass, and how the drift persists."""

    lasting: float
    drifting: float
    passing: float
    persistence: float  # the correlation of the drifting part from one period to the next

    def correlation(self, these: Floats, those: Floats) -> Floats:
        """Give the correlation of a level's effects at `these` times with those at `those`."""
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
        """Keep only some of the periods."""
        parts = self.gap[:, periods], self.variance[:, periods], self.time[periods]
        return Record(*parts, self.alike[np.ix_(periods, periods)])

    def whitener(self) -> Floats:
        """Give the (k, T, T) matrices that make each level's noise independent, with variance 1."""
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
        """Give each level's log likelihood under each of d variances, up to a constant."""
        total = 1 + self._values[..., None] * variances
        return -(np.log(total) + self._scores[..., None] ** 2 / total).sum(axis=1) / 2

    def moments(self, time: float, variances: Floats) -> tuple[Floats, Floats]:
        """Give the (k, d) means and variances of the effect at this time."""
        links = self._turn @ self._shape.correlation(self._record.time, np.array([time]))[:, 0]
        give = variances / (1 + self._values[..., None] * variances)
        means = ((links * self._scores)[:, None] @ give)[:, 0]
        return means, np.maximum(variances * (1 - ((links**2)[:, None] @ give)[:, 0]), 0)


def fit_shape(record: Record) -> Shape:
    """Find the shares of lasting, drifting and passing effects, by marginal likelihood.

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

    return _shape(minimize(cost, np.zeros(4), method="L-BFGS-B", bounds=BOUNDS, tol=1e-8).x[1:])


def _shape(point: Floats) -> Shape:
    lasting, drifting, passing = softmax([point[0], point[1], 0])
    return Shape(lasting, drifting, passing, float(expit(point[2])))


class Course:
    """Each level's posterior in one period, given any set of periods.

    The variance of its effects has a single period's priors, less the one-sided ones.
    """

    def __init__(self, record: Record) -> None:
        self._record, self.shape, seen = record, fit_shape(record), np.isfinite(record.variance)
        priors = candidate_priors(record.gap[seen], record.variance[seen] / len(record.time))
        priors = priors.only(~priors.mixing[priors.shift != 0].any(axis=0))
        likelihood = Conditional(record, self.shape).log_likelihood(priors.variance)
        self._priors = priors.only(priors.weigh_likelihood(likelihood)[0] > 1e-9)

    def given(self, periods: Mask, times: Iterable[float]) -> list[Posterior]:
        """Give the posterior of the effects at each of some `times`, from only some `periods`."""
        part, priors = Conditional(self._record.only(periods), self.shape), self._priors
        chance = priors.weigh_likelihood(part.log_likelihood(priors.variance))[1]
        moments = (part.moments(time, priors.variance) for time in times)
        return [Posterior.merged(chance, *each, priors.family) for each in moments]


def link(periods: Sequence[Period], overlap: Floats) -> tuple[list[Linked], Shape]:
    """Give each period's posteriors. Periods that `overlap` share that part of their noise."""
    labels = pd.Index([label for period in periods for label in period.labels]).unique()
    rows = [labels.get_indexer(period.labels) for period in periods]
    time = np.array([period.time for period in periods])
    gap, lift = np.zeros((2, len(labels), len(periods)))
    variance = np.full(gap.shape, np.inf)
    for t, (period, own) in enumerate(zip(periods, rows, strict=True)):
        each = period.gaps
        gap[own, t], lift[own, t] = each.gap, each.centre - each.centre.mean()
        variance[own, t] = each.noise + each.common
        variance[own[period.absorbed], t] = np.inf
    course = Course(Record(gap, variance, time, _noise_correlation(periods, rows, overlap)))
    given_all, seen, linked = course.given(np.isfinite(time), time), np.isfinite(variance), []

    for t, own in enumerate(rows):
        # The period's centre has an error of its own, which the other periods know nothing of.
        each = periods[t].gaps
        share = (each.common / (each.noise + each.common))[:, None]
        found = given_all[t].take(own)
        means = each.centre[:, None] + found.means + share * (each.gap[:, None] - found.means)
        variances = (1 - share) ** 2 * found.variances + share * each.noise[:, None]
        posteriors = [Posterior(found.weight, means, variances + each.lasting[:, None])]

        following = time[t + 1] if t + 1 < len(time) else time[t] + 1
        is_apart = overlap[t] == 0
        for known, when in ((time <= time[t], following), (is_apart, time[t])):
            carried = divide(lift[own] @ known, seen[own] @ (1.0 * known)) + each.centre.mean()
            found = course.given(known, [when])[0].take(own)
            posteriors.append(replace(found, means=found.means + carried[:, None]))
        posterior, forecast, others = (x.scaled(np.full(len(own), each.unit)) for x in posteriors)
        has_others = seen[own][:, is_apart].any(axis=1)
        linked.append(Linked(posterior, forecast, others, has_others))
    return linked, course.shape


def _noise_correlation(periods: Sequence[Period], rows: list[Ints], overlap: Floats) -> Floats:
    """Find how much luck the periods share, which must not pass for a lasting effect.

    Where the clusters show it, their sum already holds whatever time the periods share.
    """
    is_clustered = all(period.luck is not None for period in periods)
    correlation = _of_shared_clusters(periods, rows) if is_clustered else overlap
    least = min(np.linalg.eigvalsh(correlation)[0], LEAST_EIGENVALUE)
    keep = (1 - LEAST_EIGENVALUE) / (1 - least)
    return keep * correlation + (1 - keep) * np.eye(len(periods))


def _of_shared_clusters(periods: Sequence[Period], rows: list[Ints]) -> Floats:
    """Give the correlation of the noise that comes from clusters which stay at a level."""
    count, k = len(periods), max(own.max() for own in rows) + 1
    cells, luck, present = [], [], np.zeros((k, count))
    for t, (period, own) in enumerate(zip(periods, rows, strict=True)):
        assert period.luck is not None
        level, cluster = (period.luck.index.get_level_values(j).to_numpy() for j in (0, 1))
        cells.append((own[level], cluster))
        luck.append(period.luck.to_numpy())
        present[own, t] = 1
    level, cluster = map(np.concatenate, zip(*cells, strict=True))
    cell, pairs = pd.factorize(pd.factorize(cluster)[0] * k + level)
    column = np.repeat(np.arange(count), [len(each) for each in luck])
    totals = csr_array((np.concatenate(luck), (cell, column)))
    squares = csr_array((np.ones(len(pairs)), (pairs % k, np.arange(len(pairs)))), (k, len(pairs)))
    both = (squares @ totals.power(2)).toarray().T @ present  # over the levels that have both
    correlation = divide((totals.T @ totals).toarray(), np.sqrt(both * both.T))
    np.fill_diagonal(correlation, 1)
    return correlation
