"""Each level's posterior, as a mixture of a few normals, with its quantiles and likely ranks."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, ndtri

from manyarms.estimation.numerics.arrays import Floats, Ints, divide, row_blocks

MOST_POINTS = 300  # at which the levels above are counted; between them the count is interpolated
LEAST_CHANCE = 1e-4  # a family of components that no level gives more is left out, to save time


@dataclass(frozen=True)
class Posterior:
    """Each level's posterior: the (k, d) weights, means and variances of a mixture of normals."""

    weight: Floats  # (k, g), each row summing to 1
    means: Floats  # (k, g)
    variances: Floats  # (k, g)

    @classmethod
    def merged(cls, weight: Floats, means: Floats, variances: Floats, family: Ints) -> "Posterior":
        """Make a posterior in which each family of components is merged into one normal."""
        member = (family[:, None] == np.unique(family)).astype(float)
        member = member[:, (weight @ member).max(axis=0) > LEAST_CHANCE]
        centre = (weight * means).sum(axis=1, keepdims=True)
        total, gap = weight @ member, means - centre
        first = divide((weight * gap) @ member, total)
        second = divide((weight * (gap**2 + variances)) @ member, total)
        total /= total.sum(axis=1, keepdims=True)
        least = variances.min(axis=1, keepdims=True)
        return cls(total, centre + first, np.maximum(second - first**2, least))

    @property
    def mean(self) -> Floats:
        """Each level's posterior mean."""
        return (self.weight * self.means).sum(axis=1)

    @property
    def variance(self) -> Floats:
        """Each level's posterior variance."""
        return (self.weight * ((self.means - self.mean[:, None]) ** 2 + self.variances)).sum(axis=1)

    def take(self, levels: Ints) -> "Posterior":
        """Keep only some of the levels."""
        return Posterior(self.weight[levels], self.means[levels], self.variances[levels])

    def scaled(self, factor: Floats) -> "Posterior":
        """Multiply each level's effect by its `factor`."""
        factor = factor[:, None]
        return Posterior(self.weight, factor * self.means, factor**2 * self.variances)

    def less(self, level: int) -> "Posterior":
        """Give the posterior of each effect less one level's, which is 0 for that level."""
        moved = self.means - self.mean[level], self.variances + self.variance[level]
        return Posterior(self.weight, *moved).scaled(1.0 * (np.arange(len(self.weight)) != level))

    def quantile(self, share: float) -> Floats:
        """Find by bisection the value under which each level's posterior has this `share`."""
        deviation = np.sqrt(self.variances)
        each = self.means + ndtri(share) * deviation
        low, high = each.min(axis=1), each.max(axis=1)
        steepness = divide(1, deviation)
        for _ in range(20):
            middle = (low + high) / 2
            below = np.vecdot(self.weight, ndtr((middle[:, None] - self.means) * steepness))
            low, high = np.where(below < share, middle, low), np.where(below < share, high, middle)
        return (low + high) / 2

    def interval(self, alpha: float) -> tuple[Floats, Floats]:
        """Give intervals with equal tails, stretched where needed to hold the posterior mean.

        A slim chance of a large effect can put the mean beyond the tails.
        """
        low, high = self.quantile(alpha / 2), self.quantile(1 - alpha / 2)
        return np.minimum(low, self.mean), np.maximum(high, self.mean)

    def rank_interval(self, alpha: float) -> tuple[Ints, Ints]:
        """Rank 1 is the highest.

        A level's rank is one more than the number of others above it. That varies with the
        level's own effect, and, for a given effect, as a sum of independent coin tosses.
        """
        k, shares = len(self.weight), np.array([[1 - alpha / 2], [0.5], [alpha / 2]])
        values = np.array([self.quantile(share) for share in shares[:, 0]])
        points = np.unique(values)
        points = points[np.linspace(0, len(points) - 1, min(len(points), MOST_POINTS)).astype(int)]
        above, scatter = np.zeros((2, len(points)))
        steepness = divide(1, np.sqrt(self.variances))
        for rows in row_blocks(k, len(points) * self.weight.shape[1], 50_000):
            gap = (self.means[rows, :, None] - points) * steepness[rows, :, None]
            chance = (self.weight[rows, None] @ ndtr(gap))[:, 0]
            above += chance.sum(axis=0)
            scatter += (chance * (1 - chance)).sum(axis=0)
        best, middle, worst = 1 + np.interp(values, points, above) - (1 - shares)
        tosses = np.maximum(np.interp(values, points, scatter) - shares * (1 - shares), 0)
        tosses *= ndtri(alpha / 2) ** 2
        low = middle - np.sqrt((middle - best) ** 2 + tosses[0])
        high = middle + np.sqrt((worst - middle) ** 2 + tosses[2])
        return np.clip(low, 1, k).round().astype(int), np.clip(high, 1, k).round().astype(int)
