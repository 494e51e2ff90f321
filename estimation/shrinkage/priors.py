"""The priors that are averaged: how the levels' true effects may scatter round their centres.

Most of the belief goes to plain normal priors. The rest goes to mixtures in which most levels
are alike, or exactly equal, and a few differ widely (George and McCulloch 1993). The mixtures are
many, so each starts with little belief and must earn it, which stops them from overfitting.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import product

import numpy as np
from scipy.sparse import csr_array

from manyarms.estimation.numerics.arrays import Floats, Ints, row_blocks
from manyarms.estimation.numerics.threads import in_threads

WIDTHS, COARSE_STEP = 61, 5  # of normals, a few percent apart; mixtures take every fifth
# They run from a share of the smaller standard errors to a multiple of the largest effect.
SMALLER, NARROWEST, WIDEST, MOST_SPAN = 0.1, 1 / 12, 3, 1e4
FLAT_UP_TO = 4  # times the estimates' own variance, beyond which belief in a variance falls away
ALIKE_NARROWEST = 0.25  # of those standard errors: any narrower is as good as equal
# Tuned: belief before the data. To say that most levels are exactly equal narrows their intervals
# to almost nothing, so it must take strong evidence.
NORMAL, ALIKE, EQUAL = 0.8, 0.15, 0.05
SHARES = (0.003, 0.01, 0.025, 0.05, 0.1, 0.2, 0.35, 0.5)  # of the levels that differ
# The few differ on both sides, or mostly on one: a half normal's mean and variance, and belief.
SIDES = ((0.0, 1.0, 0.5), (0.8, 0.36, 0.25), (-0.8, 0.36, 0.25))


@dataclass(frozen=True)
class Priors:
    """A set of h priors, each a mixture of the same d normal components."""

    shift: Floats  # (d,)
    variance: Floats  # (d,)
    family: Ints  # (d,) components whose posteriors are alike enough to merge
    mixing: Floats  # (d, h)
    belief: Floats  # (h,) log probability, before the data

    def only(self, which: np.ndarray) -> "Priors":
        """Keep only some of the priors, and the components that they use."""
        mixing = self.mixing[:, which]
        used = mixing.any(axis=1)
        parts = (self.shift[used], self.variance[used], self.family[used])
        return Priors(*parts, mixing[used], self.belief[which])

    @cached_property
    def _shares(self) -> csr_array:
        """The (h, d) shares of the components in each prior, which has at most two."""
        return csr_array(self.mixing.T)

    @property
    def is_normal(self) -> np.ndarray:
        """Which of the priors are a single normal."""
        return self.mixing.max(axis=0) == 1

    @property
    def normal(self) -> "Priors":
        """The priors that are a single normal."""
        return self.only(self.is_normal)

    def weigh(self, gap: Floats, noise: Floats, levels: int | None = None) -> tuple[Floats, Floats]:
        """Give the priors' probabilities, given the first `levels`, and (k, d) the components'."""
        total = noise[:, None] + self.variance
        deviance = (gap[:, None] - self.shift) ** 2 / total + np.log(total)
        return self.weigh_likelihood(deviance / -2, levels)

    def weigh_likelihood(
        self, likelihood: Floats, levels: int | None = None
    ) -> tuple[Floats, Floats]:
        """Give the priors' probabilities, and each level's chance of each of their normals.

        `likelihood` has the (k, d) log likelihoods, and is changed in place. Only the first so many
        `levels` have a say in the priors' probabilities.
        """
        likelihood -= likelihood.max(axis=1, keepdims=True)
        likelihood = np.exp(np.maximum(likelihood, -60))
        blocks = list(row_blocks(len(likelihood), len(self.belief), 200_000))
        # Single precision is much quicker, and plenty for a sum of logarithms.
        rough, cells = self._shares.astype(np.float32), len(likelihood) * len(self.belief)

        def evidence_of(b: slice) -> Floats:
            each = rough @ likelihood[:levels][b].T.astype(np.float32, order="C")
            return np.log(each, out=each).sum(axis=1, dtype=float)

        evidence = sum(in_threads(evidence_of, blocks, cells), self.belief)
        probability = np.exp(evidence - evidence.max())
        probability /= probability.sum()
        likely = np.flatnonzero(probability > 1e-7)
        shares = self._shares[likely]

        def update(b: slice) -> None:
            each = shares @ likelihood[b].T
            likelihood[b] *= (shares.T @ np.divide(probability[likely, None], each, out=each)).T

        in_threads(update, blocks, len(likelihood) * len(likely))
        return probability, likelihood / likelihood.sum(axis=1, keepdims=True)


def candidate_priors(effect: Floats, variance: Floats) -> Priors:
    """List the priors to average, with widths from well below the noise to above any effect."""
    gap, error = np.abs(effect - np.median(effect)), np.sqrt(np.quantile(variance, SMALLER))
    widest = WIDEST * max(gap.max(), error)
    width = np.geomspace(max(NARROWEST * error, widest / MOST_SPAN), widest, WIDTHS)
    # Flat in the variance, so that a few levels' chance agreement narrows no interval (Morris 1983)
    plausible = width**2 / (1 + width**2 / (FLAT_UP_TO * max(np.mean(gap**2), error**2))) ** 2
    parts = [(0.0, each**2, 1 + (each > error / 2) + (each > error)) for each in width]
    parts.append((0.0, 0.0, 0))
    mixtures, belief = [{j: 1.0} for j in range(WIDTHS)], list(NORMAL * plausible / plausible.sum())

    coarse = range(0, WIDTHS, COARSE_STEP)
    wide = [j for j in coarse if width[j] >= error]
    narrow = [j for j in coarse if width[j] > ALIKE_NARROWEST * error]
    for side, (mean, spread, chance) in enumerate(SIDES):
        first = len(parts)
        parts += [(mean * width[j], spread * width[j] ** 2, 4 + side) for j in wide]
        pairs = list(enumerate(wide, first))
        equal = [(WIDTHS, few) for few, _ in pairs]
        alike = [(j, few) for few, of in pairs for j in narrow if j < of]
        for group, total, shares in ((equal, EQUAL, SHARES[:-2]), (alike, ALIKE, SHARES)):
            for (most, few), share in product(group, shares):
                mixtures.append({most: 1 - share, few: share})
                belief.append(total * chance / len(group) / len(shares))
    mixing = np.zeros((len(parts), len(mixtures)))
    for column, mixture in enumerate(mixtures):
        for part, share in mixture.items():
            mixing[part, column] = share
    shift, variances, family = np.array(parts).T
    return Priors(shift, variances, family.astype(int), mixing, np.log(belief))
