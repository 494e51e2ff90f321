"""Error that the levels' estimates share, and the variance of a difference between them."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from manyarms.estimation.families.sampling import moderated
from manyarms.estimation.inference.sandwich import PRIOR_DF
from manyarms.estimation.numerics.arrays import Floats, Ints, divide, group_sums
from manyarms.estimation.numerics.matrices import summing_matrix

DOMINANT = 10  # times a level's own variance, over all levels: such an error shows in the estimates


@dataclass(frozen=True)
class Reference:
    """Each level is measured from a weighted mean of the levels in its group."""

    pull: Floats  # (k,) sums to 1 in each group
    group: Ints  # (k,)

    @classmethod
    def of(cls, weight: Floats | Ints, group: Ints | None = None) -> "Reference":
        """Make the weighted mean of each level's group, or of all levels, into the reference."""
        group = np.zeros(len(weight), int) if group is None else group
        return cls(weight / group_sums(group, weight)[group], group)

    def mean(self, values: Floats) -> Floats:
        """Give each level its group's weighted mean of (k,) or (k, r) values."""
        return (summing_matrix(self.group, self.pull, self.group.max() + 1) @ values)[self.group]

    def as_matrices(self) -> tuple[csr_array, csr_array]:
        """Give the (g, k) matrix of the groups' means, and the (k, g) that hands them out."""
        count, ones = self.group.max() + 1, np.ones(len(self.pull))
        pull, use = (summing_matrix(self.group, each, count) for each in (self.pull, ones))
        return csr_array(pull), csr_array(use.T)

    def noise_of_others(self, variance: Floats) -> Floats:
        """Give what the other levels' independent noise adds to the variance of the reference."""
        return np.maximum(self.mean(self.pull * variance) - self.pull**2 * variance, 0)


@dataclass(frozen=True)
class SharedError:
    """The levels' loadings on errors that they share, and their totals in any shared clusters."""

    # (k, r) how far each of r independent errors of the outcome model moves each level
    loadings: Floats
    # (k, clusters) each level's weighted residuals, where a cluster's luck reaches several
    totals: csr_array | None = None

    def by_way(self) -> tuple[list[csr_array | None], Floats | None]:
        """Give the totals of each way of clustering, and its share of the variance if not all."""
        return [self.totals], None

    def against(self, reference: Reference) -> Floats:
        """Give the loadings of each estimate less its reference."""
        return self.loadings - reference.mean(self.loadings)

    def pairing(self, reference: Reference) -> Floats:
        """Give what shared clusters multiply the variance of an estimate less its reference by.

        This is the sandwich of the difference over the sandwich that ignores the sharing. A
        level in few clusters takes the ratio mostly from the others.
        """
        pull, group = reference.pull, reference.group
        if self.totals is None:
            return np.ones(len(pull))
        squares, cells = self.totals.power(2).sum(axis=1), self.totals.tocoo()
        pooled = csr_array(summing_matrix(group, pull, group.max() + 1) @ self.totals)
        pooled.sort_indices()
        cross = group_sums(cells.row, cells.data * pooled[group[cells.row], cells.col], len(pull))
        together = np.maximum(squares - 2 * cross + pooled.power(2).sum(axis=1)[group], 0)
        apart = (1 - pull) ** 2 * squares + reference.noise_of_others(squares)
        own = divide(together, apart, 1.0)
        df = np.maximum(divide(squares**2, self.totals.power(4).sum(axis=1)) - 1, 0) * (pull < 1)
        pooled_ratio = float(divide(df @ own, df.sum(), 1.0))
        return moderated(own, df, pooled_ratio, PRIOR_DF * (1 - divide(df, df.sum())))


def split_dominant(loadings: Floats, variance: Floats) -> tuple[Floats, Floats]:
    """Rotate the loadings into those that stand out of the levels' own noise, and the rest."""
    scaled = loadings / np.sqrt(variance)[:, None]
    sizes, turn = np.linalg.eigh(scaled.T @ scaled)
    turned, k = loadings @ turn[:, ::-1], len(variance)
    count = min(np.count_nonzero(sizes > max(DOMINANT, np.sqrt(k))), (k - 1) // 2)
    return turned[:, :count], turned[:, count:]
