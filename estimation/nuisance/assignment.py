"""How each component of a vector is given out: its conditional variance v_j(x) = Var(A_j | x).

An on/off component has a logistic propensity p, so v = p (1 - p). A dose has a log-linear variance.
Each is a generalised linear model of a response, A or its squared residual, on the balancing
features, with a shrunken effect for each value of a large category.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import chdtrc, expit, logit

from manyarms.estimation.data.sample import Sample
from manyarms.estimation.numerics.arrays import (
    Floats,
    Ints,
    Mask,
    Rows,
    divide,
    row_blocks,
    thinned,
)
from manyarms.estimation.numerics.design import Design
from manyarms.estimation.numerics.matrices import Matrix, cross, dense, squares, summing_matrix
from manyarms.estimation.numerics.threads import in_threads

CLEAR = 0.01  # a p-value. Weights for a variance that may well be constant would only add noise
RIDGE = 10  # on each slope, in takers: a prior of 0.3, which only a rare component notices
ROWS_TO_FIT_ON, CELLS_TO_FIT_ON = 20_000, 4_000_000  # whichever is more; the takers all count
CELLS = 2_000_000  # in a block of rows
NEWTON_STEPS, LONGEST_STEP = 15, 1.5  # in a step's root mean square change of the predictor
SETTLED = 0.05  # a step's length, in standard errors
NEAREST = 1e-4  # of the way to 0 or 1, since a user's model may reach them
WIDEST = 15.0  # of the linear predictor, beyond which a variance is lost in rounding


@dataclass(frozen=True)
class Assignment:
    """A model of how the g components whose variance depends on the covariates are given out."""

    which: Ints  # (g,)
    binary: Mask  # (g,)
    features: Floats  # (n, q) a constant, then centred ones
    slopes: Floats  # (q, g)
    categories: tuple[tuple[Ints, Floats], ...]  # (n,) codes, and their (values, g) effects
    given: Floats | None = None  # (n, g) propensities from a user's model, in place of ours

    def at(self, rows: Rows) -> tuple[Floats, Floats]:
        """Give the (rows, g) mean responses and variances. A dose's are relative to its mean."""
        if self.given is not None:
            return self.given[rows], self.given[rows] * (1 - self.given[rows])
        predictor = self.features[rows].astype(np.float32) @ self.slopes.astype(np.float32)
        for codes, effects in self.categories:
            predictor += effects[codes[rows]]
        odds = np.exp(np.clip(predictor, -WIDEST, WIDEST, out=predictor), out=predictor)
        total = odds * self.binary
        total += 1
        mean = np.divide(odds, total, out=odds)
        return mean, np.divide(mean, total, out=total)


def fit_assignment(
    sample: Sample, features: Floats, residual: Design, free: Mask, given: Floats | None = None
) -> Assignment:
    """Model the variance of each component that clearly depends on the covariates.

    `residual` is A less its mean given X. Only the `free` components are considered.
    """
    weight, binary, n = sample.weight, sample.components.binary, len(features)
    if given is not None:
        which, rate = np.flatnonzero(free), sample.components.mean[free].astype(np.float32)
        given = np.clip(given[:, which], NEAREST * rate, 1 - NEAREST * (1 - rate))
        return Assignment(which, binary[which], features, np.empty(0), (), given)
    codes = sample.covariates.categories
    sums, by_value, spread = _response_sums(sample, features, residual)
    mean = sums[0] / n
    noise = np.maximum(spread / n - mean**2, 1e-12) * np.mean(weight**2)

    # Score tests, of the first feature alone, of them all, and of each category.
    gram = cross(features[:, 1:], features[:, 1:], weight)
    pull, rank = sums[1:], max(np.linalg.matrix_rank(gram, rtol=1e-6), 1)
    tests = [(divide(pull[0] ** 2, gram[0, 0]), 1)]
    tests += [((pull * (np.linalg.pinv(gram, rtol=1e-6) @ pull)).sum(axis=0), rank)]
    masses = [np.bincount(each, weight)[:, None] for each in codes]
    tests += [
        (((seen - mass * mean) ** 2 / mass).sum(axis=0), max(len(mass) - 1, 1))
        for seen, mass in zip(by_value, masses, strict=True)
    ]
    clear = [chdtrc(df, statistic / noise) < CLEAR for statistic, df in tests]
    which = np.flatnonzero(np.any(clear, axis=0) & free)

    binary, mean, noise = binary[which], mean[which], noise[which]
    unit = np.where(binary, 1, mean)  # a dose's response is scaled to a mean of 1
    overall, effects = _predictor(mean / unit, binary), []
    for seen, mass, (statistic, df), is_clear in zip(
        by_value, masses, tests[2:], clear[2:], strict=True
    ):
        # The method of moments gives the variance between values, and so the rows of their prior.
        between = is_clear[which] * (statistic[which] - df * noise) / (n - np.sum(mass**2) / n)
        reliability = divide(
            mass * between, mass * between + np.maximum(noise - between, 1e-6 * noise)
        )
        shrunken = mean + reliability * (seen[:, which] / mass - mean)
        effects.append((_predictor(shrunken / unit, binary) - overall).astype(np.float32))
    slopes = np.vstack([overall, np.zeros((features.shape[1] - 1, len(which)))])
    model = Assignment(which, binary, features, slopes, tuple(zip(codes, effects, strict=True)))
    ridge = RIDGE * np.where(binary, 1, noise / unit**2)
    _fit_slopes(model, weight, sums[:, which] / unit, ridge)
    return model


def fitting_rows(n: int, components: int) -> slice:
    """Choose enough rows to stand for all in a sum of smooth functions of the covariates."""
    return thinned(n, max(ROWS_TO_FIT_ON, CELLS_TO_FIT_ON // max(components, 1)))


def second_moments(features: Floats, weights: Floats) -> Floats:
    """Give the (g, q, q) sums of the features' products, under each of the (rows, g) weights."""
    (first, second), q = np.triu_indices(features.shape[1]), features.shape[1]
    single = features.astype(np.float32)
    sums = np.empty((weights.shape[1], q, q))
    upper = weights.T.astype(np.float32, copy=False) @ (single[:, first] * single[:, second])
    sums[:, first, second] = sums[:, second, first] = upper
    return sums


def _response_sums(
    sample: Sample, features: Floats, residual: Design
) -> tuple[Floats, list[Floats], Floats]:
    """Give each response's weighted sums: by feature, by category, and of its square."""
    values, weight, codes = sample.components.values, sample.weight, sample.covariates.categories

    def sums(response: Matrix, rows: slice) -> list[Floats]:
        own = weight[rows]
        by_value = (summing_matrix(x[rows], own, x.max() + 1) @ response for x in codes)
        return [cross(features[rows], response, own), squares(response, own), *map(dense, by_value)]

    totals, doses = sums(values, slice(None)), np.flatnonzero(~sample.components.binary)
    if len(doses):
        own = residual.only(doses)
        blocks = [sums(own.rows(rows) ** 2, rows) for rows in own.blocks()]
        for total, parts in zip(totals, zip(*blocks, strict=True), strict=True):
            total[..., doses] = np.sum(parts, axis=0)
    return totals[0], totals[2:], totals[1]


def _predictor(mean: Floats, binary: Mask) -> Floats:
    mean = np.maximum(mean, expit(-WIDEST))
    return np.where(binary, logit(np.minimum(mean, expit(WIDEST))), np.log(mean))


def _fit_slopes(model: Assignment, weight: Floats, observed: Floats, ridge: Floats) -> None:
    """Fit `model.slopes` in place, by Newton's method for every component at once.

    The score is the `observed` sums less the expected ones, and only those need the other rows.
    """
    rows = fitting_rows(len(weight), len(model.which))
    features, share = model.features[rows], weight[rows] * (weight.sum() / weight[rows].sum())
    # Those rows' mean features are not quite everyone's, which must not pass for a slope.
    observed[1:] += np.outer(share @ features[:, 1:] / share.sum(), observed[0])
    penalty = np.outer(ridge, np.append(1e-6, np.ones(len(observed) - 1)))
    covariance = cross(features, features, share) / share.sum()
    everyone, q = np.arange(len(weight))[rows], len(observed)

    def expected(block: slice) -> Floats:
        """(g, 1 + q, q): the sums, then the information."""
        (mean, variance), own = model.at(everyone[block]), share[block, None].astype(np.float32)
        sums = mean.T @ (features[block].astype(np.float32) * own)
        return np.hstack([sums[:, None], second_moments(features[block], variance * own)])

    blocks, cells = list(row_blocks(len(share), len(ridge), CELLS)), len(share) * len(ridge)
    for _ in range(NEWTON_STEPS):
        totals = np.sum(in_threads(expected, blocks, cells), axis=0)
        score, information = observed.T - totals[:, 0] - penalty * model.slopes.T, totals[:, 1:]
        information += penalty[:, None] * np.eye(q)
        step = np.linalg.solve(information, score[..., None])[..., 0]
        length = np.sqrt(((step @ covariance) * step).sum(axis=1))
        model.slopes[:] += step.T / np.maximum(length / LONGEST_STEP, 1)
        if ((step * score).sum(axis=1) < SETTLED**2 * ridge / RIDGE).all():
            return
