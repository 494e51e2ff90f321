"""The one contract for inference on anything that is a weighted sum of estimates.

A parent, a composite, a subgroup's gap and the difference of two levels are each c'e, for effects
e = (I - B P) m. Here m holds the estimates, each row of P averages them into one baseline, and B
says which baseline each estimate is measured from. With d = c'(I - B P), the rows' influence is
summed within each person or cluster, and then squared:

    variance = sum over units u of (sum_a d_a T_au)^2 + |d'L|^2

T_au is unit u's influence on estimate a, scaled to that estimate's own variance, and L holds the
loadings on the outcome model's errors. The estimates' own intervals need not be symmetric, so their
shape is carried over by the method of variance estimates recovery (Zou and Donner 2008).
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag as dense_blocks
from scipy.sparse import block_diag, csr_array, diags_array, hstack
from scipy.special import ndtri, stdtr, stdtrit

from manyarms.estimation.families.sampling import Errors
from manyarms.estimation.inference.table import ALPHA
from manyarms.estimation.inference.two_way import two_way
from manyarms.estimation.numerics.arrays import Floats, Ints, divide, group_sums

NORMAL = float(-ndtri(ALPHA / 2))  # standard errors that a symmetric 95% interval reaches


@dataclass(frozen=True)
class Baselines:
    """How k estimates are measured from g baselines."""

    pull: csr_array  # P (g, k)
    use: csr_array  # B (k, g)

    @classmethod
    def none(cls, count: int) -> "Baselines":
        """Measure so many estimates from a number that has no error."""
        return cls(csr_array((0, count)), csr_array((count, 0)))


@dataclass(frozen=True)
class SumErrors(Errors):
    """The errors of weighted sums, whose 95% intervals reach so far `down` and `up`."""

    estimate: Floats
    sampling_variance: Floats
    down: Floats
    up: Floats
    df: Floats

    @property
    def effect(self) -> Floats:
        """The sums."""
        return self.estimate

    @property
    def variance(self) -> Floats:
        """The sums' sampling variances."""
        return self.sampling_variance

    def p_values(self) -> Floats:
        """Give p-values that are under 0.05 just where the interval leaves out zero."""
        reach = np.where(self.estimate > 0, self.down, self.up)
        return 2 * stdtr(
            self.df, stdtrit(self.df, ALPHA / 2) * divide(np.abs(self.estimate), reach)
        )

    def interval(self, alpha: float) -> tuple[Floats, Floats]:
        """Stretch the 95% interval as Student's would be."""
        stretch = stdtrit(self.df, alpha / 2) / stdtrit(self.df, ALPHA / 2)
        return self.estimate - stretch * self.down, self.estimate + stretch * self.up


@dataclass(frozen=True)
class Summands:
    """The errors of k estimates before any baseline, and what they share."""

    reach: Floats  # (3, k) the distances to the 95% interval's two ends, and the standard error
    df: Floats  # (k,)
    loadings: Floats  # (k, r)
    baselines: Baselines
    # (k, units) influence, for each way in which a unit reaches several. Without any, none does.
    totals: Sequence[csr_array | None] = (None,)
    shares: Floats | None = None  # (3, k) of the variance that each of two ways, and both, give

    @classmethod
    def of(
        cls,
        errors: Errors,
        df: Floats | float,
        loadings: Floats,
        baselines: Baselines,
        totals: Sequence[csr_array | None] = (None,),
        shares: Floats | None = None,
    ) -> "Summands":
        """Describe estimates by their standard errors and the ends of their intervals."""
        low, high = errors.interval(ALPHA)
        reach = np.array([errors.effect - low, high - errors.effect, errors.std_error])
        return cls(reach, df * np.ones(len(low)), loadings, baselines, totals, shares)

    @classmethod
    def stacked(cls, parts: Sequence["Summands"], totals: csr_array | None) -> "Summands":
        """Put together the estimates of separate fits, which share only the units in `totals`."""
        pulls, uses = ([getattr(x.baselines, name) for x in parts] for name in ("pull", "use"))
        return cls(
            reach=np.hstack([part.reach for part in parts]),
            df=np.concatenate([part.df for part in parts]),
            loadings=dense_blocks(*(part.loadings for part in parts)),
            baselines=Baselines(csr_array(block_diag(pulls)), csr_array(block_diag(uses))),
            totals=(totals,),
        )

    def sums(self, weights: csr_array, effects: Floats) -> SumErrors:
        """Give the errors of `weights @ effects`, for (m, k) weights."""
        below, above, error = self.reach**2
        shares = np.ones((1, len(error))) if self.shares is None else self.shares
        ways = zip(self.totals, shares, strict=True)
        noise = two_way([self._squares(weights, _scaled(x, share * error)) for x, share in ways])
        moved = weights @ self.baselines.use
        loadings = weights @ self.loadings - moved @ (self.baselines.pull @ self.loadings)
        shared = np.square(loadings).sum(axis=1)

        rising, falling = weights.maximum(0).power(2), weights.minimum(0).power(2)
        apart, squared = (rising + falling) @ error, rising + falling
        concentration = squared.power(2) @ error**2
        # Two estimates keep their shape whole. That of many fades, as a sum's skew does.
        kept = np.sqrt(np.minimum(divide(2 * concentration, apart**2), 1))
        reaches = []
        for own in (rising @ below + falling @ above, rising @ above + falling @ below):
            multiple = NORMAL + kept * (np.sqrt(divide(own, apart, NORMAL**2)) - NORMAL)
            reaches.append(np.sqrt(multiple**2 * noise + NORMAL**2 * shared))
        df = np.minimum(divide(apart**2, squared.power(2) @ (error**2 / self.df), np.inf), 1e9)
        return SumErrors(weights @ effects, noise + shared, reaches[0], reaches[1], df)

    def _squares(self, weights: csr_array, influence: csr_array) -> Floats:
        """Sum (c'T - c'B P T)^2 over the units, without forming it, as the second part is dense."""
        own, moved = weights @ influence, weights @ self.baselines.use
        pulled = self.baselines.pull @ influence
        cross = moved.multiply(own @ pulled.T).sum(axis=1)
        of_baselines = moved.multiply(moved @ (pulled @ pulled.T)).sum(axis=1)
        return np.maximum(own.power(2).sum(axis=1) - 2 * cross + of_baselines, 0)


def unit_totals(level: Ints, weight: Floats, residual: Floats, unit: Ints, units: int) -> csr_array:
    """Sum each row's influence on its level's mean within units. `weight` sums to 1 in a level."""
    centred = residual - group_sums(level, weight * residual)[level]
    return csr_array((weight * centred, (level, unit)), shape=(level.max() + 1, units))


def _scaled(totals: csr_array | None, variance: Floats) -> csr_array:
    """Scale each estimate's influence to its variance.

    An estimate whose rows show no influence, such as that of a single row, is taken to be
    independent of all the others.
    """
    if totals is None:
        return csr_array(diags_array(np.sqrt(variance)))
    squares = totals.power(2).sum(axis=1)
    squares *= squares > 1e-20 * variance
    scaled = diags_array(np.sqrt(divide(variance, squares))) @ totals
    return csr_array(hstack([scaled, diags_array(np.sqrt(variance * (squares == 0)))]))
