"""Line up the periods' estimates by level, and let each borrow from the others."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy.sparse import csr_array

from manyarms.estimation.arrays import Floats, Ints, divide
from manyarms.estimation.levels.effects import LevelFit
from manyarms.estimation.periods.gaussian import Record, Shape
from manyarms.estimation.periods.posterior import Course
from manyarms.estimation.pooling.posterior import Posterior


@dataclass(frozen=True)
class Linked:
    """For one period's levels, on the scale on which that period pools them."""

    posterior: Posterior
    forecast: Posterior
    from_others: Posterior
    has_others: np.ndarray


def link(
    fits: list[LevelFit], time: Floats, clusters: list[Ints | None]
) -> tuple[list[Linked], Shape]:
    labels = pd.Index([label for fit in fits for label in fit.sample.levels.labels]).unique()
    rows = [labels.get_indexer(fit.sample.levels.labels) for fit in fits]
    gap, lift = np.zeros((2, len(labels), len(fits)))
    variance, pooled = np.full(gap.shape, np.inf), [fit.borrowing.gaps() for fit in fits]
    for t, each in enumerate(pooled):
        gap[rows[t], t], lift[rows[t], t] = each.gap, each.centre - each.centre.mean()
        variance[rows[t], t] = each.noise + each.doubt
        variance[rows[t][list(fits[t].scores.absorbed)], t] = np.inf
    course = Course(Record(gap, variance, time, _noise_correlation(fits, rows, clusters)))
    seen, linked = np.isfinite(variance), []

    for t, (each, own) in enumerate(zip(pooled, rows, strict=True)):
        # The period's centre has an error of its own, which the other periods know nothing of.
        share = (each.doubt / (each.noise + each.doubt))[:, None]
        found = course.given_all(time[t]).take(own)
        means = each.centre[:, None] + found.means + share * (each.gap[:, None] - found.means)
        variances = (1 - share) ** 2 * found.variances + share * each.noise[:, None]
        posterior = Posterior(found.weight, means, variances + each.lasting[:, None])

        predictions = []
        following = time[t + 1] if t + 1 < len(time) else time[t] + 1
        for periods, when in ((time <= time[t], following), (time != time[t], time[t])):
            carried = divide(lift[own] @ periods, seen[own] @ (1.0 * periods)) + each.centre.mean()
            found = course.given(periods, when).take(own)
            predictions.append(replace(found, means=found.means + carried[:, None]))
        unit = np.full(len(own), each.unit)
        forecast, from_others = (one.scaled(unit) for one in predictions)
        has_others = np.delete(seen[own], t, axis=1).any(axis=1)
        linked.append(Linked(posterior.scaled(unit), forecast, from_others, has_others))
    return linked, course.shape


def _noise_correlation(
    fits: list[LevelFit], rows: list[Ints], clusters: list[Ints | None]
) -> Floats:
    """A cluster that stays at a level brings its luck again, which must not pass as lasting."""
    count = len(fits)
    if clusters[0] is None:
        return np.eye(count)
    k, cells, parts = max(own.max() for own in rows) + 1, [], []
    present = np.zeros((k, count))
    for t, (fit, own, cluster) in enumerate(zip(fits, rows, clusters, strict=True)):
        assert cluster is not None
        level = fit.sample.levels.code
        influence = fit.scores.weight * (fit.sample.outcome - fit.scores.fitted)
        parts.append(divide(influence, fit.scale.differences.std_error[level]))
        cells.append(cluster * k + own[level])
        present[own, t] = 1
    cell, pairs = pd.factorize(np.concatenate(cells))
    period = np.repeat(np.arange(count), [len(part) for part in parts])
    totals = csr_array((np.concatenate(parts), (cell, period)))
    squares = csr_array((np.ones(len(pairs)), (pairs % k, np.arange(len(pairs)))), (k, len(pairs)))
    both = (squares @ totals.power(2)).toarray().T @ present  # over the levels that have both
    correlation = divide((totals.T @ totals).toarray(), np.sqrt(both * both.T))
    np.fill_diagonal(correlation, 1)
    least = np.linalg.eigvalsh(correlation)[0]
    keep = 1.0 if least > 0.05 else 0.95 / (1 - least)
    return keep * correlation + (1 - keep) * np.eye(count)
