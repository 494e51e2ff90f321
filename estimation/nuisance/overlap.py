"""Whom a component's figure is for, and the weights that carry its effect over to them.

    alpha_j(A, X) = (A_j - E[A_j | X]) t_j(X) / v_j(X)

where t says how much each kind of row counts in the target. The weights are bounded. Where that
leaves out many rows, the target is the rest (Crump et al. 2009), and a note says so.
"""

from dataclasses import dataclass

import numpy as np

from manyarms.estimation.data.sample import Sample
from manyarms.estimation.nuisance.assignment import Assignment, fitting_rows
from manyarms.estimation.numerics.arrays import (
    Floats,
    Ints,
    Mask,
    Rows,
    divide,
    group_sums,
    row_blocks,
)
from manyarms.estimation.numerics.design import Design
from manyarms.estimation.numerics.matrices import cross, dense
from manyarms.estimation.numerics.threads import in_threads

# A weight may reach the larger of a bound, and a multiple of the root of the rows that carry the
# component. That grows, so its bias vanishes (Ionides 2008).
LEAST_BOUND, BOUND = 5, 0.5
# Shares of the target that lie beyond the bound. Over the first the outcome model stands in for
# them, with a note. Over the second that would be too far to reach, and they are left out.
FEW_BEYOND, MANY_BEYOND = 0.03, 0.15
MISSED = 5  # takers that the model expects where there are none, which chance would seldom give
SLACK = 1e-4  # of the support's edge, which is a row's own mean: rounding must not put it outside


@dataclass(frozen=True)
class Weights:
    """The weights of an assignment's g components, each known up to a constant."""

    assignment: Assignment
    residual: Design  # (n, g) A less its projection on the covariates
    logistic: Mask  # (g,) whose propensity predicts them as well as that projection does
    counts: Floats  # (2, g) in the target, for a row without the component and with it
    floor: Floats  # (g,) on v / t
    support: Floats  # (2, g) the mean responses between which the component is seen to vary

    def inverse(self, mean: Floats, variance: Floats) -> Floats:
        """Give t / v, the target's share over the variance, bounded and 0 off the support."""
        off, on = self.counts.astype(np.float32)
        counts = off if np.array_equal(off, on) else off + (on - off) * mean
        inverse = np.maximum(variance, self.floor.astype(np.float32) * counts + 1e-30)
        np.divide(counts, inverse, out=inverse)
        if len(cut := np.flatnonzero(np.isfinite(self.support).any(axis=0))):
            (least, most), own = self.support[:, cut], mean[:, cut]
            inverse[:, cut] *= (least <= own) & (own <= most)
        return inverse

    def at(self, rows: Rows) -> tuple[Floats, Floats]:
        """Give the (rows, g) weights alpha, and the residuals of A, in single precision."""
        mean, variance = self.assignment.at(rows)
        centred = residual = self.residual.single_rows(rows)
        if self.logistic.any():
            centred = dense(self.residual.values[rows].astype(np.float32))
            centred -= mean
            centred[:, ~self.logistic] = residual[:, ~self.logistic]
        alpha = self.inverse(mean, variance)
        alpha *= centred
        return alpha, residual


@dataclass(frozen=True)
class Targets:
    """The people whom each component's figure is for: their mean features, and any note."""

    mean: Floats  # (q, g) of the features, over those whom each figure is for
    rows: Floats  # (g,) how many they are
    takers: Floats  # (q, g) the same mean, over those who have an on/off component
    notes: dict[int, str]  # by position among all the components


def fit_weights(
    sample: Sample, assignment: Assignment, residual: Design, counts: Floats, df: float
) -> tuple[Weights, Targets]:
    """Make each component's weights, and describe the people whom they reach.

    `residual` is of the assignment's components, from a projection that took `df`.
    """
    components, which, binary = sample.components, assignment.which, assignment.binary
    n, features = len(sample.weight), assignment.features
    rows = fitting_rows(n, len(which))
    share, (mean, variance) = sample.weight[rows] / sample.weight[rows].sum(), assignment.at(rows)
    size, single = components.size[components.kept[which]], share.astype(np.float32)
    bound = np.maximum(
        BOUND * np.sqrt(np.where(binary, np.minimum(size, n - size), size)), LEAST_BOUND
    )
    target = counts[0] + (counts[1] - counts[0]) * (single @ mean)

    # A propensity that is right leaves no bias, whatever the outcome model. But only the
    # projection follows a step.
    logistic = binary & (assignment.given is None)
    if logistic.any():
        projected, own = _losses(residual, np.arange(n)[rows], mean, single)
        logistic &= own < projected * (1 + 2 * df / n)
    is_on = np.asarray(dense(residual.values[rows] != 0), bool)
    support = np.array([_least(mean, is_on, mean), -_least(-mean, ~is_on, 1 - mean)])
    support[1, ~binary] = np.inf
    floor = single @ variance / target / bound
    weights = Weights(assignment, residual, logistic, counts, floor, support)

    having = cross(features, components.values[:, which], sample.weight)
    sums = counts[0] * (sample.weight @ features)[:, None] + (counts[1] - counts[0]) * having
    centre, notes = sums / sums[0], {}
    reached = np.empty_like(mean)

    def reach(at: slice) -> None:
        reached[at] = variance[at] * weights.inverse(mean[at], variance[at]) * single[at, None]

    in_threads(reach, row_blocks(*mean.shape), mean.size)
    within = reached.sum(axis=0, dtype=float) / target
    for j in np.flatnonzero(within < 1 - FEW_BEYOND):
        mostly = _told_apart_by(sample, rows, reached[:, j] / share, share)
        whom = "rows" if counts[0, j] else "those who have it"
        note = f"it hardly varies in {1 - within[j]:.0%} of {whom}{mostly}, so its figure"
        notes[int(which[j])] = f"{note} leans on the model for them"
        if within[j] < 1 - MANY_BEYOND:
            notes[int(which[j])] = f"{note} is for the other {within[j]:.0%}"
            centre[:, j] = reached[:, j] @ features[rows] / reached[:, j].sum()
    return weights, Targets(centre, n * target * within, divide(having, having[0]), notes)


def _losses(residual: Design, rows: Ints, mean: Floats, share: Floats) -> Floats:
    """Give the (2, g) mean squared errors at some rows, of the projection and of `mean`."""

    def of_block(at: slice) -> Floats:
        own = dense(residual.values[rows[at]].astype(np.float32)) - mean[at]
        return np.array([share[at] @ x**2 for x in (residual.single_rows(rows[at]), own)], float)

    return np.sum(in_threads(of_block, row_blocks(*mean.shape), mean.size), axis=0)


def _least(order: Floats, seen: Mask, chance: Floats) -> Floats:
    """Find the lowest `order` among the rows that are `seen`, if those below were clearly missed.

    A smooth model blurs a sharp rule, and gives a chance to people who have none.
    """
    least = np.where(seen, order, np.inf).min(axis=0)
    expected = divide((chance * (order < least)).sum(axis=0), chance.sum(axis=0)) * seen.sum(axis=0)
    edge = np.where(expected > MISSED, least, -np.inf)
    return (edge - SLACK * np.abs(edge)).astype(np.float32)


def _told_apart_by(sample: Sample, rows: slice, reached: Floats, share: Floats) -> str:
    """Write a phrase that names the covariate which explains most of who is `reached`."""
    covariates, gap = sample.covariates.take(rows), reached - share @ reached
    pull = (share * gap) @ covariates.dense
    explained = [*divide(pull**2, share @ covariates.dense**2)]
    for codes in covariates.categories:
        mass = group_sums(codes, share)
        chance = np.count_nonzero(mass) / len(share) * (share @ gap**2)
        explained.append(divide(group_sums(codes, share * gap) ** 2, mass).sum() - chance)
    for j in np.argsort(explained)[::-1]:
        if (name := covariates.names[j]) not in sample.components.withheld:
            if j < len(pull) and covariates.continuous[j]:
                return f' (mainly those with {"lower" if pull[j] > 0 else "higher"} "{name}")'
            return f' (told apart mainly by "{name}")'
    return ""
