"""Line up the periods' estimates by level, and shrink each towards the others."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy.sparse import csr_array

from manyarms.estimation.numerics.arrays import Floats, Ints, Mask, divide
from manyarms.estimation.shrinkage.drift import Conditional, Record, Shape, fit_shape
from manyarms.estimation.shrinkage.empirical_bayes import Gaps
from manyarms.estimation.shrinkage.posterior import Posterior
from manyarms.estimation.shrinkage.priors import candidate_priors

LEAST_EIGENVALUE = 0.05  # of the periods' noise, whose correlations are estimated pair by pair


@dataclass(frozen=True)
class Period:
    time: float
    labels: list[str]
    gaps: Gaps
    absorbed: list[int]  # levels whose gaps mean nothing
    level: Ints  # (n,)
    cluster: Ints | None  # (n,) with the same codes in every period
    influence: Floats  # (n,) on its level, in standard errors


@dataclass(frozen=True)
class Linked:
    """For one period's levels, on that period's variance-stabilising scale."""

    posterior: Posterior
    forecast: Posterior
    from_others: Posterior
    has_others: Mask


class Course:
    """Each level's posterior in one period, given any set of periods.

    The variance of its effects has a single period's priors, less the one-sided ones.
    """

    def __init__(self, record: Record) -> None:
        self._record, seen = record, np.isfinite(record.variance)
        self.shape, variance, others = fit_shape(record)
        self._whole = Conditional(record, self.shape)
        priors = candidate_priors(record.gap[seen], record.variance[seen] / len(record.time))
        priors = priors.only(~priors.mixing[priors.shift != 0].any(axis=0))
        probability, _ = priors.weigh_likelihood(self._whole.log_likelihood(priors.variance))
        self._priors = priors.only(probability > 1e-9)
        self._chances = self._weigh(self._whole)
        self._likeliest = np.array([variance])
        self._others = [Conditional(record, shape) for shape in others]

    def given_all(self, time: float) -> Posterior:
        """Widened for the error in the shape."""
        moments = self._whole.moments(time, self._priors.variance)
        posterior = Posterior.merged(self._chances, *moments, self._priors.family)
        mean, variance = self._whole.moments(time, self._likeliest)
        others = np.array([each.moments(time, self._likeliest) for each in self._others])
        added = np.mean((others[:, 0] - mean) ** 2 + others[:, 1] - variance, axis=0)
        wider = 1 + np.maximum(added, 0) / variance
        return replace(posterior, variances=posterior.variances * wider)

    def given(self, periods: Mask, time: float) -> Posterior:
        part = Conditional(self._record.only(periods), self.shape)
        moments = part.moments(time, self._priors.variance)
        return Posterior.merged(self._weigh(part), *moments, self._priors.family)

    def _weigh(self, conditional: Conditional) -> Floats:
        return self._priors.weigh_likelihood(conditional.log_likelihood(self._priors.variance))[1]


def link(periods: Sequence[Period]) -> tuple[list[Linked], Shape]:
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
    course = Course(Record(gap, variance, time, _noise_correlation(periods, rows)))
    seen, linked = np.isfinite(variance), []

    for t, own in enumerate(rows):
        # The period's centre has an error of its own, which the other periods know nothing of.
        each = periods[t].gaps
        share = (each.common / (each.noise + each.common))[:, None]
        found = course.given_all(time[t]).take(own)
        means = each.centre[:, None] + found.means + share * (each.gap[:, None] - found.means)
        variances = (1 - share) ** 2 * found.variances + share * each.noise[:, None]
        posteriors = [Posterior(found.weight, means, variances + each.lasting[:, None])]

        following = time[t + 1] if t + 1 < len(time) else time[t] + 1
        for known, when in ((time <= time[t], following), (time != time[t], time[t])):
            carried = divide(lift[own] @ known, seen[own] @ (1.0 * known)) + each.centre.mean()
            found = course.given(known, when).take(own)
            posteriors.append(replace(found, means=found.means + carried[:, None]))
        posterior, forecast, others = (x.scaled(np.full(len(own), each.unit)) for x in posteriors)
        has_others = np.delete(seen[own], t, axis=1).any(axis=1)
        linked.append(Linked(posterior, forecast, others, has_others))
    return linked, course.shape


def _noise_correlation(periods: Sequence[Period], rows: list[Ints]) -> Floats:
    """A cluster that stays at a level brings its luck again, which must not pass as lasting."""
    count, k = len(periods), max(own.max() for own in rows) + 1
    cells, present = [], np.zeros((k, count))
    for t, (period, own) in enumerate(zip(periods, rows, strict=True)):
        if period.cluster is None:
            return np.eye(count)
        cells.append(period.cluster * k + own[period.level])
        present[own, t] = 1
    cell, pairs = pd.factorize(np.concatenate(cells))
    column = np.repeat(np.arange(count), [len(each) for each in cells])
    totals = csr_array((np.concatenate([each.influence for each in periods]), (cell, column)))
    squares = csr_array((np.ones(len(pairs)), (pairs % k, np.arange(len(pairs)))), (k, len(pairs)))
    both = (squares @ totals.power(2)).toarray().T @ present  # over the levels that have both
    correlation = divide((totals.T @ totals).toarray(), np.sqrt(both * both.T))
    np.fill_diagonal(correlation, 1)
    least = min(np.linalg.eigvalsh(correlation)[0], LEAST_EIGENVALUE)
    keep = (1 - LEAST_EIGENVALUE) / (1 - least)
    return keep * correlation + (1 - keep) * np.eye(count)
