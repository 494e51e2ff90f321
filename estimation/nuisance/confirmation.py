"""Test the pairs and bent doses that pass the screen, each in a regression of its own.

The regression has the term, its components, and their products with the covariates, so that an
effect which varies with the covariates does not pass for a pair. It also has the terms that are
already accepted, so that one does not pass for another. The statistic is the fall in deviance, over
the term's sandwich variance as a multiple of the model's. Bonferroni's rule allows for the search.

A term that passes on the effects' scale is adjusted for, since it could bias other components. It
is reported only if it also passes on the family's own scale, where odds or rates may simply
multiply.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import fdtrc

from manyarms.estimation.data.covariates import Covariates
from manyarms.estimation.data.sample import Sample
from manyarms.estimation.families.links import IDENTITY, Link
from manyarms.estimation.nuisance.departures import Curve, Pair, candidates, thresholds
from manyarms.estimation.nuisance.linear import WithinLoss, fit_linear
from manyarms.estimation.numerics.arrays import Floats, Ints, Mask, divide, thinned
from manyarms.estimation.numerics.matrices import summing_matrix

MOST_ROWS, MOST_UNTREATED = 100_000, 10_000  # with a term's components and without, to save time
MOST_OTHERS = 20  # the strongest other components, which get a slope each
TAKERS_PER_SLOPE = 25  # of a component on the covariates; with fewer, the slopes are noise


@dataclass(frozen=True)
class Departure:
    """A term that is accepted, with its estimate on the effects' scale."""

    term: Pair | Curve
    slopes: Floats  # a pair's one; or a dose's own, and then its hinges'
    covariance: Floats
    p_value: float  # allowing for the search
    is_reported: bool = True


def term_columns(sample: Sample, term: Pair | Curve, rows: Ints | slice = slice(None)) -> Floats:
    """Give a pair's indicator of having both, or a dose's hinges."""
    values = sample.components.columns(np.array(term.members))[rows]
    if isinstance(term, Curve):
        return np.maximum(values - term.knots, 0)
    return having(sample, term)[rows].prod(axis=1, keepdims=True, dtype=float)


def having(sample: Sample, term: Pair | Curve) -> Mask:
    """Say which rows have each of a term's components."""
    members = np.array(term.members)
    return sample.components.columns(members) > thresholds(sample)[members]


def find_departures(
    sample: Sample,
    residual: Floats,
    features: Callable[[], Floats],
    pilot: Floats,
    link: Link,
    alpha: float,
) -> list[Departure]:
    """Screen the `residual`, accept terms in turn, and drop any that later ones explain.

    `features` makes the columns that stand for the covariates, `pilot` has the clearest effects,
    and `link` is the family's. `alpha` is the chance of any false term.
    """
    terms, searched = candidates(sample, residual)
    if not terms:
        return []
    tests = _Tests(sample, features(), pilot, searched)
    accepted: list[Pair | Curve] = []
    for term in terms:
        if tests.run(term, accepted).p_value < alpha:
            accepted.append(term)
    while accepted:
        found = [tests.run(term, [x for x in accepted if x != term]) for term in accepted]
        weakest = max(found, key=lambda each: each.p_value)
        if weakest.p_value < alpha:
            break
        accepted.remove(weakest.term)
    if not accepted or not link.curved:
        return found if accepted else []
    on_own_scale = [tests.run(x, [y for y in accepted if y != x], link).p_value for x in accepted]
    return [
        replace(each, p_value=max(each.p_value, p), is_reported=p < alpha)
        for each, p in zip(found, on_own_scale, strict=True)
    ]


@dataclass(frozen=True)
class _Tests:
    """What the regressions of all the terms share."""

    sample: Sample
    features: Floats  # (n, q) a constant, and then centred columns, the prognosis first
    pilot: Floats  # (k,)
    searched: int

    def run(
        self, term: Pair | Curve, accepted: Sequence[Pair | Curve], link: Link = IDENTITY
    ) -> Departure:
        """Test one term beside the `accepted` ones."""
        sample, has = self.sample, having(self.sample, term)
        rows = _rows(has, isinstance(term, Pair))
        outcome, weight = sample.outcome[rows], sample.weight[rows]
        if link.curved and sample.linearised:
            outcome, weight = sample.linearised.outcome[rows], sample.linearised.weight[rows]
        tested = term_columns(sample, term, rows)
        controls = self._controls(term, accepted, rows, has[rows])
        design, count = np.hstack([controls, tested]), tested.shape[1]
        spread = design.std(axis=0)
        spread = np.where(spread > 1e-9, spread, np.inf)
        design = (design - design.mean(axis=0)) / spread

        loss = WithinLoss(outcome, weight * sample.units, np.zeros(len(rows), int), 1, link)
        without, whole = (_predictor(x, loss) for x in (design[:, :-count], design))
        residual, curvature = loss.newton(whole)
        design = design - np.average(design, axis=0, weights=curvature)
        inverse = np.linalg.pinv((design.T * curvature) @ design, rtol=1e-10, hermitian=True)
        # A dose's own slope is the last of the controls, and its curve needs that too.
        wanted = slice(-count - isinstance(term, Curve), None)
        influence = design @ inverse[:, wanted]
        spare = max(1 - design.shape[1] / len(rows), 0.1)
        covariance = _sandwich(sample, rows, influence * residual[:, None]) / spare

        # Few events can make a sandwich too small, so the noise is never taken to be under usual.
        usual = float(residual @ residual / curvature.sum()) / spare
        fall = 2 * max(loss.total(without) - loss.total(whole), 0)
        own, model = covariance[-count:, -count:], inverse[-count:, -count:]
        p = min(_p_value(fall, own, model, usual, _clusters(sample, rows)) * self.searched, 1.0)
        slopes, unit = (curvature * whole) @ influence, spread[wanted]
        return Departure(term, slopes / unit, covariance / np.outer(unit, unit), p)

    def _controls(
        self, term: Pair | Curve, accepted: Sequence[Pair | Curve], rows: Ints, has: Mask
    ) -> Floats:
        components, features = self.sample.components, self.features[rows, 1:]
        strongest = np.argsort(-np.abs(self.pilot) * components.spread)[:MOST_OTHERS]
        known = {*strongest[self.pilot[strongest] != 0], *(j for x in accepted for j in x.members)}
        others = sorted(known - {*term.members})
        rest = self.pilot.copy()
        rest[[*others, *term.members]] = 0
        columns = [features, components.columns(np.array(others, int))[rows]]
        columns += [(components.values @ rest)[rows, None]]
        columns += [term_columns(self.sample, each, rows) for each in accepted]
        own = components.columns(np.array(term.members))[rows]
        for values, takers in zip(own.T, has.sum(axis=0), strict=True):
            columns.append(values[:, None] * features[:, : takers // TAKERS_PER_SLOPE])
        if isinstance(term, Pair):
            columns.append(1.0 * has)
        return np.hstack([*columns, own])


def _p_value(fall: float, sandwich: Floats, model: Floats, least: float, clusters: int) -> float:
    """Refer a fall in deviance to F, with Rao and Scott's (1984) second-order correction.

    The design effects are the eigenvalues of the `sandwich` covariance over the `model`'s. Their
    mean, which is taken to be at `least` so much, scales the statistic. Their spread costs degrees
    of freedom.
    """
    rank = max(np.linalg.matrix_rank(model, rtol=1e-8, hermitian=True), 1)
    ratio = np.linalg.pinv(model, rtol=1e-8) @ sandwich
    total = float(np.trace(ratio))
    df = float(np.clip(divide(total**2, np.trace(ratio @ ratio)), 1, rank))
    return float(fdtrc(df, max(clusters - 1, 1), divide(fall, max(total, rank * least))))


def _clusters(sample: Sample, rows: Ints) -> int:
    """Count the independent units among some rows, by the way of clustering that has fewest."""
    return min(
        len(rows) if way.cluster is None else len(np.unique(way.cluster[rows]))
        for way in sample.ways
    )


def _rows(has: Mask, is_pair: bool) -> Ints:
    """Choose the rows of a test by their treatment alone, with as many of the rarest as may be."""
    cell = has @ (1 + np.arange(has.shape[1]))
    each = [np.flatnonzero(cell == j) for j in range(4 if is_pair else 2)]
    most = [max(MOST_UNTREATED, min(int(np.count_nonzero(cell)), MOST_ROWS)), *[MOST_ROWS] * 3]
    return np.sort(
        np.concatenate([x[thinned(len(x), m)] for x, m in zip(each, most, strict=False)])
    )


def _predictor(design: Floats, loss: WithinLoss) -> Floats:
    covariates = Covariates(design, np.zeros(design.shape[1], bool), (), ())
    fit = fit_linear(covariates, loss)
    return fit.predictor + fit.intercept[0]


def _sandwich(sample: Sample, rows: Ints, scores: Floats) -> Floats:
    """Sum the rows' scores within clusters, and square them. Two ways add, less their overlap."""
    covariances = []
    for way in sample.ways:
        sums = scores
        if way.cluster is not None:
            sums = (
                summing_matrix(way.cluster[rows], np.ones(len(rows)), way.cluster.max() + 1)
                @ scores
            )
        covariances.append(sums.T @ sums)
    if len(covariances) == 1:
        return covariances[0]
    first, second, both = covariances
    return max(first + second - both, first, second, key=np.trace)
