"""Linear discriminants (Fisher 1936): a multinomial logit in closed form, from shrunken means."""

from dataclasses import dataclass

import numpy as np

from manyarms.estimation.numerics.arrays import (
    Floats,
    Ints,
    divide,
    group_sums,
    row_blocks,
    summing_matrix,
)

RIDGE = 1e-3  # on the variance within classes, or a covariate that separates them would be endless


@dataclass(frozen=True)
class Discriminants:
    """Along the axes that `project` gives, each class is a standard normal round its mean."""

    centre: Floats  # (p,)
    project: Floats  # (p, d)
    means: Floats  # (k, d)
    share: Floats  # (k,)

    def odds(self, features: Floats, precision: type = np.float32) -> Floats:
        """(m, k), proportional in each row to the classes' probabilities."""
        intercept = np.log(np.maximum(self.share, 1e-300)) - (self.means**2).sum(axis=1) / 2
        position = (features - self.centre) @ self.project
        logits: Floats = position.astype(precision) @ self.means.T.astype(precision)
        logits += intercept.astype(precision)
        logits -= logits.max(axis=1, keepdims=True)
        np.maximum(logits, -60, out=logits)  # subnormal numbers are slow
        return np.exp(logits, out=logits)

    def merged(self, count: int) -> "Discriminants":
        """At most `count` classes, each of those nearest to one that lies far from the rest."""
        distance, group = np.full(len(self.share), np.inf), np.zeros(len(self.share), int)
        leader = int((self.share * (self.means**2).sum(axis=1)).argmax())
        for number in range(count):
            new = ((self.means - self.means[leader]) ** 2).sum(axis=1)
            group[new < distance], distance = number, np.minimum(distance, new)
            leader = int((self.share * distance).argmax())
        share = group_sums(group, self.share)
        means = summing_matrix(group, self.share, len(share)) @ self.means / share[:, None]
        return Discriminants(self.centre, self.project, means, share)


def fit_discriminants(features: Floats, level: Ints, weight: Floats, count: int) -> Discriminants:
    mass, total = group_sums(level, weight, count), weight.sum()
    share, seen = mass / total, np.count_nonzero(mass)
    means = divide(summing_matrix(level, weight, count) @ features, mass[:, None])
    centre = share @ means
    within = -(means.T * mass) @ means
    for rows in row_blocks(*features.shape):
        within += (features[rows].T * weight[rows]) @ features[rows]
    values, vectors = np.linalg.eigh(within / max(total - seen, 1))
    whiten = vectors / np.sqrt(np.maximum(values, 0) + RIDGE)

    # Along these axes the noise is white and the levels' means are uncorrelated.
    means = (means - centre) @ whiten
    spread, axes = np.linalg.eigh((means.T * share) @ means)
    signal = np.maximum(spread - (seen - 1) / total, 0)
    means = means @ axes * np.outer(mass, signal) / (np.outer(mass, signal) + 1)
    return Discriminants(centre, whiten @ axes, means, share)
